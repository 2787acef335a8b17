//! Keeps a directory true when rows go by the partition: by TRUNCATE, DROP or DETACH.

use std::cell::RefCell;

use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use pgrx::pg_sys::Oid;

use super::directory::Directory;
use super::foreign::{Check, Referrer};
use crate::packing::read::in_bins;
use crate::pg::{Fire, Lock, PLAIN, Snapshot, Sql, Truncate, objects, sql};
use crate::table::catalog::partitions::Partition;
use crate::table::catalog::relation::{Table, parent_of};
use crate::table::problems::problem;
use crate::table::registry::table_registry;

thread_local! {
    /// The converted tables that the latest TRUNCATE empties, and their directories.
    static ADDED: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) };
}

/// Adds to a TRUNCATE the directory of each table that it reaches, so that PostgreSQL sees to the foreign keys.
pub fn widen(command: &mut Truncate) {
    let added = tables_to_add(command);
    for &table in &added {
        command.add(table);
    }
    ADDED.set(added);
}

/// The converted tables that a TRUNCATE reaches, by name or by CASCADE, each followed by its directory.
fn tables_to_add(command: &Truncate) -> Vec<Oid> {
    let registry = table_registry();
    if !registry.has_directories() {
        return Vec::new();
    }

    let mut added = Vec::new();
    let mut reached = command.tables();
    let mut done = 0;
    while let Some(&table) = reached.get(done) {
        let mut emptied_too = Vec::new();
        if let Some(directory) = registry.directory_of(table) {
            // The table is added too. If only a foreign key reached it, each partition would need the privilege.
            added.extend([table, directory]);
            emptied_too.push(directory);
        }
        if command.cascades()
            && let Some(table) = Table::find(table)
        {
            emptied_too.extend(table.referencing_keys().iter().map(|key| key.table));
        }
        for other in emptied_too {
            if !reached.contains(&other) {
                reached.push(other);
            }
        }
        done += 1;
    }
    added
}

/// Whether [`widen`] has added a directory to the running TRUNCATE, so that its guard is to let that pass. The
/// answer is yes only once.
pub fn goes_with_its_table(store: Oid) -> bool {
    ADDED.with_borrow_mut(|added| {
        let was_added = added.contains(&store);
        added.retain(|&table| table != store);
        was_added
    })
}

/// Deletes the entries of a converted table or a partition that was just truncated. They are still there unless the
/// command was widened.
pub fn truncated(relation: Oid) {
    let partition = Partition::find(relation);
    let table = if partition.is_some() { parent_of(relation).unwrap_or(relation) } else { relation };
    if let Some(directory) = Directory::locked(table, Lock::RowExclusive) {
        forget(&directory, partition.as_ref());
    }
}

/// Deletes the entries of a partition that is empty or gone, or with `None`, all entries. No foreign key acts on
/// that: it fails if a row references one of them.
pub fn forget(directory: &Directory, partition: Option<&Partition>) {
    let Directory { table, store, .. } = directory;
    let condition = match partition {
        Some(partition) => is_entry_of(partition, directory),
        None => sql!("true"),
    };
    let any_entry = sql!("SELECT FROM {store} WHERE {condition} LIMIT 1", store, condition);
    if objects::pages(store.oid) == 0 || store.owner.run_unforced(PLAIN, || any_entry.run()) == 0 {
        return;
    }

    Lock::Exclusive.take(store.oid);
    let mut referrers = Referrer::all_of(store);
    referrers.retain(Referrer::has_rows);
    if partition.is_none()
        && let Some(referrer) = referrers.first()
    {
        let referring = Table::get(referrer.key.table);
        let message = format!("cannot truncate {table} while rows of {referring} may reference it");
        let hint = "Name that table too. For CASCADE, have sbp in session_preload_libraries.";
        problem(ERRCODE_FEATURE_NOT_SUPPORTED, message, hint).raise()
    }

    let delete = sql!("DELETE FROM {store} WHERE {condition}", store, condition);
    store.owner.run_unforced(PLAIN, || {
        delete.under(Snapshot::Latest).firing(Fire::Always).without_foreign_keys().run();
        for referrer in &referrers {
            referrer.check(Check::Required);
        }
    });
}

/// A condition that an entry is in a bin which this partition takes, and which no other partition lists.
fn is_entry_of(partition: &Partition, directory: &Directory) -> Sql {
    let mut others = directory.table.partitions();
    others.retain(|other| other.table.oid != partition.table.oid);
    let in_others = in_bins(&directory.bin, others.iter().flat_map(Partition::bins).map(Some));
    if partition.bound.is_default {
        return sql!("NOT {in_others}", in_others);
    }
    let in_own = in_bins(&directory.bin, partition.bins().map(Some));
    sql!("{in_own} AND NOT {in_others}", in_own, in_others)
}
