//! Keeps a directory true when rows go by the partition: by TRUNCATE, DROP or DETACH.

use std::cell::RefCell;

use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use pgrx::pg_sys::Oid;

use super::directory::Directory;
use super::foreign::{Check, Referrer};
use crate::pg::{Fire, Lock, PLAIN, Snapshot, Sql, Truncate, sql};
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
    let (registry, mut added) = (table_registry(), Vec::new());
    let (mut reached, mut done) =
        (if registry.directories.is_empty() { Vec::new() } else { command.tables() }, 0);
    while let Some(&table) = reached.get(done) {
        let directory = registry.directory_of(table);
        let referrers = Table::find(table).filter(|_| command.cascades()).map(|it| it.referencing_keys());
        added.extend(directory.into_iter().flat_map(|directory| [table, directory]));
        for next in directory.into_iter().chain(referrers.into_iter().flatten().map(|key| key.table)) {
            reached.extend((!reached.contains(&next)).then_some(next));
        }
        done += 1;
    }
    // A table that only a foreign key reaches would need the privilege on each partition too.
    added.iter().for_each(|&table| command.add(table));
    ADDED.set(added);
}

/// For a directory's guard, once.
pub fn goes_with_its_table(store: Oid) -> bool {
    ADDED.with_borrow_mut(|added| added.extract_if(.., |it| *it == store).count() > 0)
}

/// After a TRUNCATE of the table or of a partition. Unless that was widened, its entries are still there.
pub fn truncated(relation: Oid) {
    let partition = Partition::find(relation);
    let table = partition.as_ref().and_then(|_| parent_of(relation)).unwrap_or(relation);
    if let Some(directory) = Directory::locked(table, Lock::RowExclusive) {
        forget(&directory, partition.as_ref());
    }
}

/// Deletes the entries of a partition that is empty or gone, or all. No foreign key acts on that: it
/// fails if a row references one.
pub fn forget(directory: &Directory, partition: Option<&Partition>) {
    let (store, table, bin) = (&directory.store, &directory.table, &directory.bin);
    let others =
        || table.partitions().into_iter().filter(|it| Some(it.table.oid) != partition.map(|it| it.table.oid));
    let among = |bins: Vec<i32>| crate::packing::read::in_bins(bin, bins.into_iter().map(Some));
    let taken = || among(others().flat_map(|it| Vec::from_iter(it.bins())).collect());
    let condition: Sql = match partition {
        None => sql!("true"),
        Some(it) if it.bound.is_default => sql!("NOT {taken}", taken = taken()),
        Some(it) => sql!("{own} AND NOT {taken}", own = among(it.bins().collect()), taken = taken()),
    };
    let any_entry = sql!("SELECT FROM {store} WHERE {condition} LIMIT 1", store, condition);
    if crate::pg::objects::pages(store.oid) == 0 || store.owner.run_unforced(PLAIN, || any_entry.run()) == 0 {
        return;
    }
    Lock::Exclusive.take(store.oid);
    let mut referrers = Referrer::all_of(store);
    referrers.retain(Referrer::has_rows);
    if let Some(referrer) = referrers.first().filter(|_| partition.is_none()) {
        let message = format!(
            "cannot truncate {table} while rows of {} may reference it",
            Table::get(referrer.key.table)
        );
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
