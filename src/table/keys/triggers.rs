//! The key triggers, which keep a key directory true.
//!
//! All are ENABLE ALWAYS, and have `sbp_internal.keep_keys()` as their function. Most do their work in their WHEN
//! condition, which for a row is evaluated as soon as that is written:
//!
//! | Name | Event | Work |
//! |---|---|---|
//! | `!sbp_keys_insert` | AFTER INSERT, each row | the condition adds the entry, or updates that of a moved row |
//! | `RI_…sbp_keys_update` | AFTER UPDATE, each row | the condition updates the entry |
//! | `RI_…sbp_keys_delete` | AFTER DELETE, each row | the condition deletes the entry, or notes that the row moves |
//! | `!sbp_keys_inserts` | BEFORE INSERT | the condition has duplicates named, and notes that rows may be new |
//! | `!sbp_keys_updates` | BEFORE UPDATE | the condition has duplicates named |
//! | `!sbp_keys_truncate` | AFTER TRUNCATE | the function deletes the entries that are left |
//!
//! The trigger for DELETE fires if a row has moved, to delete the entries of those that never arrived.
//!
//! Changing an entry queues the actions of the foreign keys that point at it. So the two triggers that can do that have
//! names that start as those of a foreign key's triggers do, with `RI_ConstraintTrigger_a_`, and the user's triggers fire
//! before and after the actions as on a plain table. In 0.2.0 those names started with `!`, as the others do.
//!
//! The converted table has all six. PostgreSQL gives each partition copies of the three for rows, and each partition
//! that is not foreign has a `!sbp_keys_truncate` of its own.

use pgrx::pg_sys::Oid;

use super::directory::Directory;
use crate::pg::cache::Cache;
use crate::pg::objects::internal_function;
use crate::pg::system::{self, Entry};
use crate::pg::{self, Name, Sql, sql};
use crate::table::catalog::relation::Table;
use crate::table::catalog::triggers::{FIRES_ALWAYS, TriggerEntry};
use crate::table::own_tables::{self, GUARD};
use crate::table::registry::table_registry;

const TRUNCATE: &str = "!sbp_keys_truncate";

/// The names of the triggers for UPDATE and for DELETE.
struct Names {
    update: &'static str,
    delete: &'static str,
}

const AMONG_FOREIGN_KEYS: Names = Names {
    update: "RI_ConstraintTrigger_a_sbp_keys_update",
    delete: "RI_ConstraintTrigger_a_sbp_keys_delete",
};
const UPDATE_FIRST: Names = Names { update: "!sbp_keys_update", ..AMONG_FOREIGN_KEYS };

impl Names {
    /// The check of a deferrable primary key must be queued for the directory before it is for the partition, whose
    /// trigger is named `PK_…`. Otherwise a duplicate would be reported under the partition's name for the key.
    fn of(table: &Table) -> Self {
        let is_deferred = table.indexes().iter().any(|index| index.is_primary && index.is_deferrable);
        if is_deferred { UPDATE_FIRST } else { AMONG_FOREIGN_KEYS }
    }
}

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
    let names = Names::of(table);
    [
        for_rows(
            "!sbp_keys_insert",
            sql!("INSERT"),
            sql!("NEW.tableoid"),
            sql!("NULL, NEW.ctid"),
            sql!("NULL, NEW.*"),
        ),
        for_rows(
            names.update,
            sql!("UPDATE"),
            sql!("OLD.tableoid"),
            sql!("OLD.ctid, NEW.ctid"),
            sql!("OLD.*, NEW.*"),
        ),
        for_rows(
            names.delete,
            sql!("DELETE"),
            sql!("OLD.tableoid"),
            sql!("OLD.ctid, NULL"),
            sql!("OLD.*, NULL"),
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
pub fn key_triggers(table: &Table) -> Vec<TriggerEntry> {
    table.triggers_calling(internal_function(c"keep_keys"))
}

/// Whether a table has any key trigger, whether or not it still has its directory.
pub fn exist(table: &Table) -> bool {
    !key_triggers(table).is_empty()
}

/// Whether a partition of a table has a BEFORE INSERT row trigger that is not sbp's.
pub fn may_change_new_rows(table: &Table) -> bool {
    table.descendants().iter().flat_map(Table::triggers).any(|trigger| {
        let is_sbps = trigger.has_reserved_name() && pg::objects::is_internal_function(trigger.function);
        trigger.is_for_rows && trigger.is_on_insert && trigger.is_before && !is_sbps
    })
}

/// Whether the key triggers see every write, and the directory's guard sees every other change to it.
pub fn are_on(directory: &Directory) -> bool {
    let function = internal_function(c"keep_keys");
    let has_its_triggers = |partition: &Table| {
        let expected = if partition.is_foreign() { FOR_ROWS } else { FOR_ROWS + 1 };
        count_firing_always(partition.oid, |entry| entry.oid(c"tgfoid") == function) == expected
    };
    are_on_table(directory.table.oid)
        && count_firing_always(directory.store.oid, |entry| entry.name(c"tgname").text == GUARD) == 1
        && directory.table.descendants().iter().all(has_its_triggers)
}

/// Whether a converted table has all its own key triggers, and they are on. The answer is cached.
pub fn are_on_table(table: Oid) -> bool {
    thread_local!(static CACHE: Cache<bool> = Cache::default());
    let read = || {
        let function = internal_function(c"keep_keys");
        Some(
            count_firing_always(table, |entry| entry.oid(c"tgfoid") == function) == FOR_ROWS + FOR_STATEMENTS,
        )
    };
    CACHE.with(|cache| cache.get(table, read)).is_some_and(|are_on| *are_on)
}

/// How many of the wanted triggers of a table are ENABLE ALWAYS.
fn count_firing_always(table: Oid, is_wanted: impl Fn(&Entry) -> bool) -> usize {
    let counts = |entry: &Entry| entry.letter(c"tgenabled") == FIRES_ALWAYS && is_wanted(entry);
    system::TRIGGERS.all(&[table], counts).into_iter().filter(|&counts| counts).count()
}

/// Makes the key triggers that a table and its partitions lack, and turns them all on, with the directory's guard.
pub fn install(table: &Table) {
    give_present_names(table);
    let present = key_triggers(table);
    for Definition { name, clauses } in definitions(table) {
        if present.iter().all(|trigger| trigger.name.text != name) {
            let definition = sql!("{clauses} EXECUTE FUNCTION sbp_internal.keep_keys()", clauses);
            let comment = "keeps the table's keys unique across its bins";
            table.add_trigger(sql!("TRIGGER"), &Name::new(name), definition, comment);
        }
    }
    table.keep_on(&key_triggers(table));

    for partition in table.descendants() {
        install_on_partition(&partition);
    }
    if let Some(store) = table_registry().directory_of(table.oid).and_then(Table::find) {
        own_tables::guard_rows(&store);
    }
}

/// Renames the triggers for UPDATE and DELETE, if they have the other [`Names`].
pub fn give_present_names(table: &Table) {
    let names = Names::of(table);
    for trigger in key_triggers(table).iter().filter(|trigger| trigger.is_for_rows && !trigger.is_on_insert) {
        let name = if trigger.is_on_update { names.update } else { names.delete };
        if trigger.name.text != name {
            table.rename_trigger(trigger, &Name::new(name));
        }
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
