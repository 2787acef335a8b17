//! One partition for each bin. The system catalogs are the only record of which is which, so partitions may be
//! renamed, moved or made by hand.

use pgrx::pg_sys::Oid;

use super::opened::Layout;
use super::routing;
use crate::pg::grants::Grants;
use crate::pg::objects::{free_name, rename};
use crate::pg::{Lock, Name, Sql, sql};
use crate::table::access::Access;
use crate::table::copying::{self, copy_index, copy_tuning};
use crate::table::{INBOX, Index, Table};

pub fn ending(bin: i32) -> String {
    if bin == INBOX { "_inbox".into() } else { format!("_bin_{bin}") }
}

/// Makes the local partition of a bin aside, and attaches it, which locks out no reader or writer. A
/// transaction that is under way may not see it, so no row may go there until those have ended.
///
/// A partitioned table has no storage of its own to hand down, so that comes from the `inbox`.
pub fn create(layout: &Layout, bin: i32, tablespace: Option<&Name>, inbox: Option<&Table>) -> Table {
    Lock::ShareUpdateExclusive.take(layout.table.oid);
    let new = make(layout, &ending(bin), tablespace, inbox);
    attach(layout, bin, &new, inbox, None);
    new
}

/// The first half of that, for a table that is to be filled before it takes the place of a bin's partition.
pub fn make_aside(layout: &Layout, bin: i32, tablespace: &Name, inbox: Option<&Table>) -> Table {
    let new = make(layout, &format!("{}_new", ending(bin)), Some(tablespace), inbox);
    Grants::default().store(new.oid, new.owner);
    let column = &layout.bin.name;
    new.alter(sql!("ADD CONSTRAINT sbp_bin CHECK ({column} IS NOT NULL AND {column} = {bin})", column, bin));
    new
}

/// The second half, which reads no row. A shard has enforced no foreign key, so those hold for new rows only.
pub fn attach_aside(layout: &Layout, bin: i32, new: &Table, inbox: Option<&Table>) -> Table {
    let name = free_name(new.schema, &layout.table.name, &ending(bin));
    for index in new.indexes().into_iter().map(|index| index.relation) {
        let ending = index.name.text.strip_prefix(&new.name.text);
        ending.inspect(|ending| rename(index.oid, &free_name(new.schema, &name, ending), true));
    }
    rename(new.oid, &name, false);
    let new = Table::get(new.oid);
    attach(layout, bin, &new, inbox, Some(sql!(" NOT VALID")));
    new.alter(sql!("DROP CONSTRAINT sbp_bin"));
    new
}

fn make(layout: &Layout, ending: &str, tablespace: Option<&Name>, inbox: Option<&Table>) -> Table {
    let parent = &layout.table;
    let tablespace = tablespace.cloned().unwrap_or_else(|| parent.tablespace_name());
    let create = |name| {
        sql!(
            "CREATE {unlogged}TABLE {name} (LIKE {parent} INCLUDING ALL EXCLUDING INDEXES EXCLUDING IDENTITY \
             EXCLUDING COMMENTS)
             {storage} TABLESPACE {tablespace}",
            unlogged = inbox.filter(|inbox| inbox.persistence == b'u').map(|_| sql!("UNLOGGED ")),
            name,
            parent,
            storage = inbox.map(copying::storage),
            tablespace
        )
    };
    let new = parent.make_beside(&parent.name, ending, create);
    let (shared, of_inbox) = (parent.indexes(), inbox.map_or_else(Vec::new, Table::indexes));
    // Once a table has shards, its keys are left to its partitions.
    for index in shared
        .iter()
        .chain(of_inbox.iter().filter(|index| index.is_unique && index.is_valid && index.parent.is_none()))
    {
        let has_own = index.relation.kind == b'I' && has_own_tablespace(parent, &index.relation);
        let copy = copy_index(index, &new, |copy| {
            copy.put_in(&if has_own { index.relation.tablespace_name() } else { tablespace.clone() })
        });
        let is_clustered =
            |it: &Index| it.is_clustered && it.parent.unwrap_or(it.relation.oid) == index.relation.oid;
        if of_inbox.iter().any(is_clustered) {
            new.alter(sql!("CLUSTER ON {index}", index = copy.name));
        }
        if index.is_replica_identity {
            new.alter(sql!("REPLICA IDENTITY USING INDEX {index}", index = copy.name));
        }
    }
    copy_tuning(parent, &new);
    new
}

fn attach(layout: &Layout, bin: i32, new: &Table, inbox: Option<&Table>, validity: Option<Sql>) {
    let parent = &layout.table;
    for key in inbox.iter().flat_map(|inbox| inbox.constraints()).filter(|key| key.kind == b'f' && key.is_own)
    {
        new.alter(sql!("ADD {key}{validity}", key = key.definition(), validity));
    }
    parent.alter(sql!("ATTACH PARTITION {new} FOR VALUES IN ({bin})", new, bin));
    // A standby's transactions cannot be waited for, and would go on with plans that lack the partition.
    Lock::on_standbys(parent.oid);
    welcome(parent, new);
}

/// Finishes a new partition whose rows, if any, have their routes.
pub fn welcome(parent: &Table, new: &Table) {
    Grants::default().store(new.oid, new.owner);
    Access::of(parent).give_to_partition(new);
    routing::mark(new);
}

/// Such an index of a partitioned table keeps its parts there. Those of the others go with their partitions.
fn has_own_tablespace(table: &Table, index: &Table) -> bool {
    ![Oid::INVALID, table.tablespace].contains(&index.tablespace)
}

/// The indexes of a partition that belong with it, but are not in this tablespace.
pub fn stray_indexes(parent: &Table, partition: &Table, tablespace: &Name) -> Vec<Table> {
    let stays = |index: &Index| {
        index.parent.and_then(Table::find).is_some_and(|shared| has_own_tablespace(parent, &shared))
    };
    let strays = partition
        .indexes()
        .into_iter()
        .filter(|index| index.relation.tablespace_name() != *tablespace && !stays(index));
    strays.map(|index| index.relation).collect()
}

pub fn put_in_tablespace(parent: &Table, partition: &Table, tablespace: &Name) {
    if partition.tablespace_name() != *tablespace {
        partition.alter(sql!("SET TABLESPACE {tablespace}", tablespace));
    }
    for index in stray_indexes(parent, partition, tablespace) {
        sql!("ALTER INDEX {index} SET TABLESPACE {tablespace}", index, tablespace).run();
    }
}
