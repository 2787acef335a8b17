//! One partition for each bin. The system catalogs are the only record of which is which, so partitions may be
//! renamed, moved or made by hand.

use pgrx::pg_sys::Oid;

use super::access::Access;
use super::catalog::{Index, Partition};
use super::{INBOX, Layout, Part, Table, routing, shards};
use crate::pg::copy::IndexCopy;
use crate::pg::grants::Grants;
use crate::pg::objects::{access_method_name, free_name, rename, schema_name};
use crate::pg::{Failure, Literal, Lock, Name, Object, Role, Sql, memory, sql, system};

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
            storage = inbox.map(storage),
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

/// A table's access method and storage parameters, those of its TOAST table included.
pub fn storage(table: &Table) -> Sql {
    let options_of =
        |relation: Oid| system::CLASS.one(relation, |entry| entry.options(c"reloptions")).unwrap_or_default();
    let (method, toast) =
        system::CLASS.one(table.oid, |it| (it.oid(c"relam"), it.oid(c"reltoastrelid"))).unwrap_or_default();
    let of_toast = options_of(toast).into_iter().map(|it| sql!("toast.{it}", it = option(&it)));
    let options: Vec<_> = options_of(table.oid).iter().map(option).chain(of_toast).collect();
    sql!(
        "{method} {options}",
        method = access_method_name(method).map(|method| sql!("USING {method}", method)),
        options =
            (!options.is_empty()).then(|| sql!("WITH ({options})", options = Sql::join(&options, ", ")))
    )
}

fn option((name, value): &(String, String)) -> Sql {
    sql!("{name} = {value}", name = Name::new(name), value = Literal::new(value))
}

/// Gives another table the same index, with the statistics targets of its expressions.
pub fn copy_index(index: &Index, table: &Table, adjust: impl FnOnce(&mut IndexCopy)) -> Table {
    let copy = Table::get(memory::in_scratch(|| {
        let mut copy = IndexCopy::new(index.relation.oid, table.oid);
        adjust(&mut copy);
        copy.create()
    }));
    for column in index.relation.columns().iter().filter(|column| column.statistics_target >= 0) {
        sql!(
            "ALTER INDEX {copy} ALTER {column} SET STATISTICS {target}",
            copy,
            column = column.number,
            target = column.statistics_target
        )
        .run();
    }
    copy
}

/// An extended statistics object.
pub struct Statistics {
    pub oid: Oid,
    pub schema: Name,
    pub name: Name,
    pub owner: Role,
    target: i64,
}

impl Statistics {
    /// In the order in which LIKE copies them.
    pub fn all_of(table: &Table) -> Vec<Self> {
        let mut all = system::STATISTICS.all(&[table.oid], |entry| Self {
            oid: entry.oid(c"oid"),
            schema: schema_name(entry.oid(c"stxnamespace")),
            name: entry.name(c"stxname"),
            owner: Role(entry.oid(c"stxowner")),
            target: entry.number(c"stxstattarget"),
        });
        all.sort_by_key(|it| it.oid.to_u32());
        all
    }

    pub fn object(&self) -> Object {
        Object::new(system::STATISTICS, self.oid)
    }

    pub fn remove(&self) {
        sql!("DROP STATISTICS {schema}.{name}", schema = self.schema, name = self.name).run();
    }

    pub fn moved_to(self, schema: &Name) -> Self {
        self.alter(sql!("SET SCHEMA {schema}", schema));
        Self { schema: schema.clone(), ..self }
    }

    pub fn alter(&self, change: Sql) {
        sql!("ALTER STATISTICS {schema}.{name} {change}", schema = self.schema, name = self.name, change)
            .run();
    }
}

/// Gives a table that was made LIKE another what that leaves out: statistics targets, column options, and a
/// replica identity that needs no index.
pub fn copy_tuning(from: &Table, to: &Table) {
    let mut changes = Vec::new();
    for column in from.columns() {
        let (name, target) = (&column.name, column.statistics_target);
        changes.extend((target >= 0).then(|| sql!("ALTER {name} SET STATISTICS {target}", name, target)));
        // The planner reads only the inherited figure of a partitioned table.
        let inherited = column.options.iter().find(|it| it.0 == "n_distinct" && to.is_partitioned());
        let inherited = inherited.map(|it| ("n_distinct_inherited".to_owned(), it.1.clone()));
        let is_echo = |it: &&(String, String)| {
            it.0 == "n_distinct_inherited"
                && !to.is_partitioned()
                && column.options.contains(&("n_distinct".into(), it.1.clone()))
        };
        changes.extend(
            column
                .options
                .iter()
                .filter(|it| !is_echo(it))
                .chain(&inherited)
                .map(|it| sql!("ALTER {name} SET ({it})", name, it = option(it))),
        );
    }
    match system::CLASS.one(from.oid, |entry| entry.letter(c"relreplident")) {
        Some(b'f') => changes.push(sql!("REPLICA IDENTITY FULL")),
        Some(b'n') => changes.push(sql!("REPLICA IDENTITY NOTHING")),
        _ => {}
    }
    if !changes.is_empty() {
        to.alter(Sql::join(changes, ", "));
    }
    for (original, copy) in
        Statistics::all_of(from).iter().zip(Statistics::all_of(to)).filter(|it| it.0.target >= 0)
    {
        copy.alter(sql!("SET STATISTICS {target}", target = original.target));
    }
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

/// Detaches a partition that this transaction will drop. A later one drops its remote table.
pub fn let_go(layout: &Layout, partition: &Partition) {
    if let Some(remote) = partition.remote.as_ref().filter(|_| layout.part(Part::Spares).is_some()) {
        shards::add_spare(layout, remote);
    }
    layout.table.alter(sql!("DETACH PARTITION {partition}", partition = partition.table));
}

/// Drops the partition of a drained bin, and says whether it was empty enough for that.
pub fn retire(layout: &Layout, bin: i32) -> bool {
    let Some(partition) = layout.table.partition_of(Some(bin)).filter(|it| it.bound.values.len() == 1) else {
        return true;
    };
    let table = &Table::locked(partition.table.oid, Lock::AccessExclusive);
    let is_empty =
        sql!("SELECT FROM {all} WHERE {bin} LIMIT 1", all = layout.table, bin = layout.in_bins([Some(bin)]))
            .run()
            == 0;
    if is_empty {
        let name = table.to_string();
        let_go(layout, &partition);
        table.remove();
        Failure::remark(format!("{}: dropped {name}, which is drained", **layout)).notice();
    }
    is_empty
}
