//! Has a key directory follow the partitions that come and go with their rows.

use pgrx::PgSqlErrorCode::{ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_UNDEFINED_TABLE};
use pgrx::pg_sys::Oid;

use super::directory::{Directory, entries};
use super::foreign::{Check, Referrer};
use super::{mend, triggers, upkeep};
use crate::packing::read::in_bins;
use crate::pg::{self, Fire, Lock, PLAIN, Snapshot, Sql, objects, sql};
use crate::table::catalog::partitions::Partition;
use crate::table::catalog::relation::{Table, parent_of};
use crate::table::problems::problem;

/// Gives a partition that was created or attached its triggers, and its rows their entries.
pub fn follow_new(directory: &Directory, partition: &Partition) {
    triggers::install_on_partition(&partition.table);
    for below in partition.table.descendants() {
        triggers::install_on_partition(&below);
    }
    if partition.table.is_plain() && objects::pages(partition.table.oid) == 0 {
        return;
    }
    if parent_of(partition.table.oid) != Some(directory.table.oid) || !directory.seal.has_every_row() {
        return mend::follow_rows(directory.table.oid);
    }

    let store = &directory.store;
    let insert = sql!(
        "INSERT INTO {store} ({columns}) {entries} WHERE {is_in_partition}",
        store,
        columns = directory.column_list(),
        entries = entries(directory.column_list(), &directory.table),
        is_in_partition = is_entry_of(partition, directory)
    );
    upkeep::name_keys();
    let run = || store.owner.run_unforced(&[], || insert.under(Snapshot::Latest).firing(Fire::Always).run());
    if !partition.table.is_foreign() {
        run();
    } else if let Err(cause) = pg::attempt(run)
        // A foreign table may be made ahead of its remote table.
        && !cause.is(ERRCODE_UNDEFINED_TABLE)
    {
        cause.raise()
    }
}

/// Deletes the entries of a partition of `parent` that was dropped, detached or truncated.
pub fn follow_lost(directory: &Directory, parent: Oid, partition: &Partition) {
    // An entry has its bin, but not the partition of that bin's partition.
    let is_whole_bin = parent == directory.table.oid;
    let is_refilled = parent_of(partition.table.oid) == Some(parent) && has_pages(&partition.table);
    if is_whole_bin && !is_refilled {
        forget(directory, Some(partition));
    } else {
        mend::follow_rows(directory.table.oid);
    }
}

/// Deletes the entries of a table that was truncated.
pub fn follow_truncated(directory: &Directory) {
    if directory.table.descendants().iter().any(has_pages) {
        mend::follow_rows(directory.table.oid);
    } else {
        forget(directory, None);
    }
}

/// Whether a local partition may have rows. One that was just truncated does if another trigger has inserted some.
fn has_pages(partition: &Table) -> bool {
    partition.is_plain() && objects::pages(partition.oid) > 0
}

/// Deletes the entries of a partition as DETACH CONCURRENTLY starts. Its first commit takes the rows out of the table,
/// and cannot be undone, so the entries must go in that transaction.
pub fn detach_concurrently(directory: &Directory, parent: Oid, partition: &Partition) {
    if parent != directory.table.oid {
        let message = format!("cannot detach a partition of a partition of {} concurrently", directory.table);
        problem(ERRCODE_FEATURE_NOT_SUPPORTED, message, "Leave out CONCURRENTLY.").raise()
    }
    Lock::Exclusive.take(directory.store.oid);
    forget(directory, Some(partition));
}

/// Deletes the entries of a partition that is empty or gone, or with `None`, all entries. No foreign key acts on
/// that: it fails if a row references one of them.
fn forget(directory: &Directory, partition: Option<&Partition>) {
    let store = &directory.store;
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

    let delete = sql!("DELETE FROM {store} WHERE {condition}", store, condition);
    store.owner.run_unforced(PLAIN, || {
        delete.under(Snapshot::Latest).firing(Fire::Always).without_foreign_keys().run();
        for referrer in &referrers {
            referrer.check(Check::Required);
        }
    });
}

/// A condition that an entry or a row is in a bin which this partition takes, and which no other partition lists.
fn is_entry_of(partition: &Partition, directory: &Directory) -> Sql {
    let mut others = directory.table.partitions();
    others.retain(|other| other.table.oid != partition.table.oid);
    let in_others = in_bins(&directory.bin, others.iter().flat_map(Partition::bins).map(Some));
    if partition.bound.is_default {
        return sql!("({in_others}) IS NOT TRUE", in_others);
    }
    let in_own = in_bins(&directory.bin, partition.bins().map(Some));
    sql!("{in_own} AND NOT {in_others}", in_own, in_others)
}
