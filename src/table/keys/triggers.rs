//! The key triggers, which keep a key directory true.
//!
//! All are ENABLE ALWAYS, have `sbp_internal.keep_keys()` as their function, and have names that sort before any
//! other. Most do their work in their WHEN condition, which for a row is evaluated as soon as that is written:
//!
//! | Name | Event | Work |
//! |---|---|---|
//! | `!sbp_keys_insert` | AFTER INSERT, each row | the condition adds the entry, or updates that of a moved row |
//! | `!sbp_keys_update` | AFTER UPDATE, each row | the condition updates the entry |
//! | `!sbp_keys_delete` | AFTER DELETE, each row | the condition deletes the entry, or notes that the row moves |
//! | `!sbp_keys_inserts` | BEFORE INSERT | the condition has duplicates named, and notes that rows may be new |
//! | `!sbp_keys_updates` | BEFORE UPDATE | the condition has duplicates named |
//! | `!sbp_keys_truncate` | AFTER TRUNCATE | the function deletes the entries that are left |
//!
//! `!sbp_keys_delete` fires if a row has moved, to delete the entries of those that never arrived.
//!
//! The converted table has all six. PostgreSQL gives each partition copies of the three for rows, and each local
//! partition has a `!sbp_keys_truncate` of its own.

use pgrx::pg_sys::Oid;

use super::directory::Directory;
use crate::pg::objects::internal_function;
use crate::pg::system::{self, Entry};
use crate::pg::{self, Name, Sql, sql};
use crate::table::catalog::relation::{Table, children};
use crate::table::catalog::triggers::{FIRES_ALWAYS, TriggerEntry};
use crate::table::own_tables::{self, GUARD};
use crate::table::registry::table_registry;

const TRUNCATE: &str = "!sbp_keys_truncate";

/// How many of the key triggers are for each row.
const FOR_ROWS: usize = 3;
/// How many of the key triggers are for each statement.
const FOR_STATEMENTS: usize = 3;

struct Definition {
    name: &'static str,
    /// All that CREATE TRIGGER has between the name and EXECUTE FUNCTION.
    clauses: Sql,
}

fn definitions(table: &Table) -> [Definition; FOR_ROWS + FOR_STATEMENTS] {
    // A local row is fetched by its ctid, since passing it whole would read all its TOAST. A shard's row has no ctid.
    let for_rows = |name, event: Sql, partition: Sql, ctids: Sql, rows: Sql| Definition {
        name,
        clauses: sql!(
            "AFTER {event} ON {table} FOR EACH ROW
             WHEN (coalesce(sbp_internal.keep_keys_at({partition}, {ctids}),
                            sbp_internal.keep_keys_of({partition}, {rows})))",
            event,
            table,
            partition,
            ctids,
            rows
        ),
    };
    [
        for_rows(
            "!sbp_keys_insert",
            sql!("INSERT"),
            sql!("NEW.tableoid"),
            sql!("NULL, NEW.ctid"),
            sql!("NULL, NEW"),
        ),
        for_rows(
            "!sbp_keys_update",
            sql!("UPDATE"),
            sql!("OLD.tableoid"),
            sql!("OLD.ctid, NEW.ctid"),
            sql!("OLD, NEW"),
        ),
        for_rows(
            "!sbp_keys_delete",
            sql!("DELETE"),
            sql!("OLD.tableoid"),
            sql!("OLD.ctid, NULL"),
            sql!("OLD, NULL"),
        ),
        Definition {
            name: "!sbp_keys_inserts",
            clauses: sql!("BEFORE INSERT ON {table} WHEN (sbp_internal.watch_statement(true))", table),
        },
        Definition {
            name: "!sbp_keys_updates",
            clauses: sql!("BEFORE UPDATE ON {table} WHEN (sbp_internal.watch_statement(false))", table),
        },
        Definition { name: TRUNCATE, clauses: sql!("AFTER TRUNCATE ON {table}", table) },
    ]
}

/// The key triggers that a converted table or a partition has.
fn key_triggers(table: &Table) -> Vec<TriggerEntry> {
    table.triggers_calling(internal_function(c"keep_keys"))
}

/// Whether a table has any key trigger, whether or not it still has its directory.
pub fn exist(table: &Table) -> bool {
    !key_triggers(table).is_empty()
}

/// Whether the key triggers see every write, and the directory's guard sees every other change to it.
pub fn are_on(directory: &Directory) -> bool {
    let function = internal_function(c"keep_keys");
    let is_key_trigger = |entry: &Entry| entry.oid(c"tgfoid") == function;
    let is_guard = |entry: &Entry| entry.name(c"tgname").text == GUARD;
    let has_its_triggers = |partition: Oid| {
        let is_foreign = system::FOREIGN_TABLE.one(partition, |_| ()).is_some();
        let expected = if is_foreign { FOR_ROWS } else { FOR_ROWS + 1 };
        count_firing_always(partition, is_key_trigger) == expected
    };
    count_firing_always(directory.table.oid, is_key_trigger) == FOR_ROWS + FOR_STATEMENTS
        && children(directory.table.oid).into_iter().all(has_its_triggers)
        && count_firing_always(directory.store.oid, is_guard) == 1
}

/// How many of the wanted triggers of a table are ENABLE ALWAYS.
fn count_firing_always(table: Oid, is_wanted: impl Fn(&Entry) -> bool) -> usize {
    let counts = |entry: &Entry| entry.letter(c"tgenabled") == FIRES_ALWAYS && is_wanted(entry);
    system::TRIGGERS.all(&[table], counts).into_iter().filter(|&counts| counts).count()
}

/// Makes the key triggers that a table and its partitions lack, and turns them all on, with the directory's guard.
pub fn install(table: &Table) {
    let present = key_triggers(table);
    for Definition { name, clauses } in definitions(table) {
        if present.iter().all(|trigger| trigger.name.text != name) {
            let definition = sql!("{clauses} EXECUTE FUNCTION sbp_internal.keep_keys()", clauses);
            let comment = "keeps the table's keys unique across its bins";
            table.add_trigger(sql!("TRIGGER"), &Name::new(name), definition, comment);
        }
    }
    table.keep_on(&key_triggers(table));

    for partition in table.partitions() {
        install_on_partition(&partition.table);
    }
    if let Some(store) = table_registry().directory_of(table.oid).and_then(Table::find) {
        let mut guards = store.triggers();
        guards.retain(|trigger| trigger.name.text == GUARD);
        store.keep_on(&guards);
    }
}

/// Gives a local partition its own trigger for TRUNCATE, if its table has key triggers, and turns all on. A statement
/// on a partition does not fire the statement triggers of its table.
pub fn install_on_partition(partition: &Table) {
    let present = key_triggers(partition);
    if !present.is_empty() && !partition.is_foreign() && present.iter().all(|trigger| trigger.is_for_rows) {
        let create = sql!(
            "CREATE TRIGGER {name} AFTER TRUNCATE ON {partition} EXECUTE FUNCTION sbp_internal.keep_keys()",
            name = Name::new(TRUNCATE),
            partition
        );
        // The partition may be another role's.
        pg::with_borrowed_rights(|| create.run());
        tie(partition);
    }
    partition.keep_on(&key_triggers(partition));
}

/// Has DROP EXTENSION drop the key triggers that are a partition's own. DEPENDS ON EXTENSION would do that too, but
/// would have each session read them all among the marks.
pub fn tie(partition: &Table) {
    for trigger in key_triggers(partition).iter().filter(|trigger| !trigger.is_for_rows) {
        own_tables::tie_to_extension(trigger.object());
    }
}

/// Drops the key triggers of a table and of its partitions.
pub fn remove(table: &Table) {
    for trigger in key_triggers(table) {
        table.drop_trigger(&trigger);
    }
    for partition in table.partitions() {
        remove(&partition.table);
    }
}
