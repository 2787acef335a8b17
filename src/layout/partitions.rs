//! Makes the local partition of a bin, and puts it in its tablespace.
//!
//! The system catalogs are the only record of which partition holds which bin, so partitions may be renamed, moved
//! or made by hand. A partitioned table has no storage of its own to hand down, so a new partition takes after the
//! inbox, which several functions here are given.

use pgrx::pg_sys::Oid;

use super::opened::Layout;
use super::routing;
use crate::pg::grants::Grants;
use crate::pg::objects::{free_name, rename_index, rename_table};
use crate::pg::{Lock, Name, sql};
use crate::table::access::Access;
use crate::table::catalog::constraints::FOREIGN_KEY;
use crate::table::catalog::relation::PARTITIONED_INDEX;
use crate::table::copying::{self, copy_index, copy_tuning};
use crate::table::{INBOX, Index, Table};

/// Which rows the foreign keys of a new partition hold for.
#[derive(Clone, Copy)]
enum ForeignKeys {
    AllRows,
    NewRowsOnly,
}

/// What the name of a bin's partition adds to the name of the table.
pub fn name_ending(bin: i32) -> String {
    if bin == INBOX { "_inbox".into() } else { format!("_bin_{bin}") }
}

/// Makes the local partition of a bin as a table of its own, and attaches it, which locks out no reader or writer. A
/// transaction that is under way may not see it, so no row may go there until those have ended.
pub fn create(layout: &Layout, bin: i32, tablespace: Option<&Name>, inbox: Option<&Table>) -> Table {
    Lock::ShareUpdateExclusive.take(layout.table.oid);
    let new = make_table(&layout.table, &name_ending(bin), tablespace, inbox);
    attach(&layout.table, bin, &new, inbox, ForeignKeys::AllRows);
    new
}

/// Makes a table that is to be filled, and then to take the place of a bin's partition by [`attach_aside`].
pub fn make_aside(layout: &Layout, bin: i32, tablespace: &Name, inbox: Option<&Table>) -> Table {
    let new = make_table(&layout.table, &format!("{}_new", name_ending(bin)), Some(tablespace), inbox);
    Grants::default().store(new.oid, new.owner);
    let column = &layout.bin.name;
    new.alter(sql!("ADD CONSTRAINT sbp_bin CHECK ({column} IS NOT NULL AND {column} = {bin})", column, bin));
    new
}

/// Renames and attaches the table that [`make_aside`] made, and reads no row. A shard has enforced no foreign key,
/// so those hold for new rows only.
pub fn attach_aside(layout: &Layout, bin: i32, aside: &Table, inbox: Option<&Table>) -> Table {
    let name = free_name(aside.schema, &layout.table.name, &name_ending(bin));
    for index in aside.indexes() {
        if let Some(ending) = index.relation.name.text.strip_prefix(&aside.name.text) {
            rename_index(index.relation.oid, &free_name(aside.schema, &name, ending));
        }
    }
    rename_table(aside.oid, &name);

    let renamed = Table::get(aside.oid);
    attach(&layout.table, bin, &renamed, inbox, ForeignKeys::NewRowsOnly);
    renamed.alter(sql!("DROP CONSTRAINT sbp_bin"));
    renamed
}

/// Makes an empty table that can become a partition of `parent`.
fn make_table(parent: &Table, ending: &str, tablespace: Option<&Name>, inbox: Option<&Table>) -> Table {
    let tablespace = tablespace.cloned().unwrap_or_else(|| parent.tablespace_name());
    let is_unlogged = inbox.is_some_and(Table::is_unlogged);
    let new = parent.make_beside(&parent.name, ending, |name| {
        sql!(
            "CREATE {unlogged}TABLE {name}
                 (LIKE {parent} INCLUDING ALL EXCLUDING INDEXES EXCLUDING IDENTITY EXCLUDING COMMENTS)
             {storage} TABLESPACE {tablespace}",
            unlogged = is_unlogged.then(|| sql!("UNLOGGED ")),
            name,
            parent,
            storage = inbox.map(copying::storage),
            tablespace
        )
    });
    copy_indexes(parent, inbox, &new, &tablespace);
    copy_tuning(parent, &new);
    new
}

fn copy_indexes(parent: &Table, inbox: Option<&Table>, new: &Table, tablespace: &Name) {
    let parent_indexes = parent.indexes();
    let inbox_indexes = inbox.map_or_else(Vec::new, Table::indexes);
    // Once a table has shards, its keys are left to its partitions.
    let inbox_keys =
        inbox_indexes.iter().filter(|index| index.is_unique && index.is_valid && index.parent.is_none());

    for index in parent_indexes.iter().chain(inbox_keys) {
        let is_apart =
            index.relation.kind == PARTITIONED_INDEX && has_own_tablespace(parent, &index.relation);
        let tablespace = if is_apart { index.relation.tablespace_name() } else { tablespace.clone() };
        let copy = copy_index(index, new, |copy| copy.put_in(&tablespace));

        let clusters_inbox = |of_inbox: &Index| {
            of_inbox.is_clustered && of_inbox.parent.unwrap_or(of_inbox.relation.oid) == index.relation.oid
        };
        if inbox_indexes.iter().any(clusters_inbox) {
            new.alter(sql!("CLUSTER ON {index}", index = copy.name));
        }
        if index.is_replica_identity {
            new.alter(sql!("REPLICA IDENTITY USING INDEX {index}", index = copy.name));
        }
    }
}

/// Gives a table the inbox's own foreign keys, and makes it the partition of a bin.
fn attach(parent: &Table, bin: i32, new: &Table, inbox: Option<&Table>, foreign_keys: ForeignKeys) {
    let validity = match foreign_keys {
        ForeignKeys::AllRows => sql!(""),
        ForeignKeys::NewRowsOnly => sql!(" NOT VALID"),
    };
    for constraint in inbox.map_or_else(Vec::new, Table::constraints) {
        if constraint.kind == FOREIGN_KEY && constraint.is_own {
            new.alter(sql!("ADD {key}{validity}", key = constraint.definition(), validity));
        }
    }

    parent.alter(sql!("ATTACH PARTITION {new} FOR VALUES IN ({bin})", new, bin));
    // A standby's transactions cannot be waited for, and would go on with plans that lack the partition.
    Lock::on_standbys(parent.oid);
    finish(parent, new);
}

/// Gives a new partition its table's access rules and the routing mark. Its rows, if any, must have their routes.
pub fn finish(parent: &Table, new: &Table) {
    Grants::default().store(new.oid, new.owner);
    Access::of(parent).give_to_partition(new);
    routing::mark(new);
}

/// Whether an index of a partitioned table has a tablespace of its own. Its partitions' indexes then stay there,
/// while those of any other index go wherever their partition goes.
fn has_own_tablespace(table: &Table, index: &Table) -> bool {
    ![Oid::INVALID, table.tablespace].contains(&index.tablespace)
}

/// The indexes of a partition that belong with it, but are not in this tablespace.
pub fn stray_indexes(parent: &Table, partition: &Table, tablespace: &Name) -> Vec<Table> {
    let stays_apart = |index: &Index| {
        index.parent.and_then(Table::find).is_some_and(|shared| has_own_tablespace(parent, &shared))
    };
    let is_stray = |index: &Index| index.relation.tablespace_name() != *tablespace && !stays_apart(index);
    partition.indexes().into_iter().filter(is_stray).map(|index| index.relation).collect()
}

/// Moves a partition, and the indexes that belong with it, to a tablespace.
pub fn put_in_tablespace(parent: &Table, partition: &Table, tablespace: &Name) {
    if partition.tablespace_name() != *tablespace {
        partition.alter(sql!("SET TABLESPACE {tablespace}", tablespace));
    }
    for index in stray_indexes(parent, partition, tablespace) {
        sql!("ALTER INDEX {index} SET TABLESPACE {tablespace}", index, tablespace).run();
    }
}
