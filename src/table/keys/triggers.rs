//! The triggers that keep a key directory. All are ENABLE ALWAYS, and their names sort before any other.

use pgrx::pg_sys::Oid;

use super::directory::Directory;
use crate::pg::objects::internal_function;
use crate::pg::{self, Name, Object, Sql, sql, system};
use crate::table::catalog::parts::TriggerEntry;
use crate::table::catalog::relation::{Table, children};
use crate::table::own_tables::{self, GUARD};
use crate::table::registry::table_registry;

const TRUNCATE: &str = "!sbp_keys_truncate";
/// Those for rows, of which each partition has copies.
const FOR_ROWS: usize = 3;
const FOR_STATEMENTS: usize = 3;

fn calls(table: &Table) -> Vec<TriggerEntry> {
    table.triggers_calling(internal_function(c"keep_keys"))
}

/// Whether the table has them, whether or not it still has its directory.
pub fn exist(table: &Table) -> bool {
    !calls(table).is_empty()
}

/// Whether they see every write, and the directory's guard every other change to it.
pub fn are_on(directory: &Directory) -> bool {
    let count = |table: Oid, is_it: &dyn Fn(&system::Entry) -> bool| {
        let is_on = |entry: &system::Entry| entry.letter(c"tgenabled") == b'A' && is_it(entry);
        system::TRIGGERS.all(&[table], is_on).into_iter().filter(|&is_on| is_on).count()
    };
    let function = internal_function(c"keep_keys");
    let of_keys = |table| count(table, &|entry| entry.oid(c"tgfoid") == function);
    let is_local = |table| system::FOREIGN_TABLE.one(table, |_| ()).is_none();
    of_keys(directory.table.oid) == FOR_ROWS + FOR_STATEMENTS
        && children(directory.table.oid)
            .into_iter()
            .all(|it| of_keys(it) == FOR_ROWS + usize::from(is_local(it)))
        && count(directory.store.oid, &|entry| entry.name(c"tgname").text == GUARD) == 1
}

/// Makes those that are missing, and turns all on.
pub fn install(table: &Table) {
    // The row is fetched by its place, since passing it whole would read all its TOAST. A shard's has no place.
    let for_rows = |event: Sql, table_oid: Sql, places: Sql, rows: Sql| {
        sql!(
            "AFTER {event} ON {table} FOR EACH ROW
             WHEN (coalesce(sbp_internal.keep_keys_at({table_oid}, {places}), \
             sbp_internal.keep_keys_of({table_oid}, {rows})))",
            event,
            table,
            table_oid,
            places,
            rows
        )
    };
    let all = [
        (
            "!sbp_keys_insert",
            for_rows(sql!("INSERT"), sql!("NEW.tableoid"), sql!("NULL, NEW.ctid"), sql!("NULL, NEW")),
        ),
        (
            "!sbp_keys_update",
            for_rows(sql!("UPDATE"), sql!("OLD.tableoid"), sql!("OLD.ctid, NEW.ctid"), sql!("OLD, NEW")),
        ),
        (
            "!sbp_keys_delete",
            for_rows(sql!("DELETE"), sql!("OLD.tableoid"), sql!("OLD.ctid, NULL"), sql!("OLD, NULL")),
        ),
        (
            "!sbp_keys_inserts",
            sql!("BEFORE INSERT ON {table} WHEN (sbp_internal.watch_statement(true))", table),
        ),
        (
            "!sbp_keys_updates",
            sql!("BEFORE UPDATE ON {table} WHEN (sbp_internal.watch_statement(false))", table),
        ),
        (TRUNCATE, sql!("AFTER TRUNCATE ON {table}", table)),
    ];
    let present = calls(table);
    for (name, definition) in
        all.into_iter().filter(|it| present.iter().all(|trigger| trigger.name.text != it.0))
    {
        let definition = sql!("{definition} EXECUTE FUNCTION sbp_internal.keep_keys()", definition);
        table.add_trigger(
            sql!("TRIGGER"),
            &Name::new(name),
            definition,
            "keeps the table's keys unique across its bins",
        );
    }
    table.keep_on(&calls(table));
    table.partitions().iter().for_each(|partition| install_on_partition(&partition.table));
    if let Some(store) = table_registry().directory_of(table.oid).and_then(Table::find) {
        store.keep_on(&Vec::from_iter(store.triggers().into_iter().filter(|it| it.name.text == GUARD)));
    }
}

/// A statement on a partition does not fire its table's triggers.
/// The partition may be another role's.
pub fn install_on_partition(partition: &Table) {
    let present = calls(partition);
    if !present.is_empty() && !partition.is_foreign() && present.iter().all(|trigger| trigger.is_for_rows) {
        let create = sql!(
            "CREATE TRIGGER {name} AFTER TRUNCATE ON {partition} EXECUTE FUNCTION sbp_internal.keep_keys()",
            name = Name::new(TRUNCATE),
            partition
        );
        pg::with_borrowed_rights(|| create.run());
        tie(partition);
    }
    partition.keep_on(&calls(partition));
}

/// Has those of a partition go with the extension. DEPENDS ON EXTENSION would have each session read them all.
pub fn tie(partition: &Table) {
    calls(partition)
        .iter()
        .filter(|it| !it.is_for_rows)
        .for_each(|it| own_tables::tie_to_extension(Object::new(system::TRIGGER, it.oid)));
}

/// The triggers of the foreign keys that point at a table are its directory's.
pub fn set_all(store: &Table, are_on: bool) {
    store.alter(if are_on { sql!("ENABLE TRIGGER ALL") } else { sql!("DISABLE TRIGGER ALL") });
}

pub fn remove(table: &Table) {
    for trigger in calls(table) {
        table.drop_trigger(&trigger);
    }
    table.partitions().iter().for_each(|partition| remove(&partition.table));
}
