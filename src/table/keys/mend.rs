//! Brings a key directory in line with the rows, and seals it.
//!
//! The rows are the truth. Entries are added and deleted in place, and no foreign key acts on that.

use std::ffi::CStr;

use pgrx::PgSqlErrorCode::ERRCODE_UNIQUE_VIOLATION;
use pgrx::pg_sys::Oid;

use super::compare::{agrees_with_rows, has_right_columns, missing_entries};
use super::directory::{Directory, are_identical, unusable};
use super::foreign::{Check, Referrer};
use super::seal::{Seal, how_to_mend, unsealed};
use super::{build, triggers};
use crate::packing::read::in_bins;
use crate::pg::{self, Failure, Fire, Lock, On, Role, Row, Snapshot, WritingCommand, objects, sql, system};
use crate::table::catalog::partitions::Partition;
use crate::table::catalog::relation::Table;
use crate::table::own_commands::as_own_command;
use crate::table::ownership::run_as_owner;
use crate::table::{marks, own_tables};

/// The settings for a query whose reader writes, which it may not do beside parallel workers.
const WITHOUT_WORKERS: &[(&CStr, &str)] = &[(c"max_parallel_workers_per_gather", "0")];

/// What has come of mending a directory.
#[must_use]
pub enum Mended {
    /// The directory was true and sealed, or the table has none.
    Needlessly,
    /// The directory is true and sealed. It may not have been so for an older snapshot.
    Wholly,
    /// Some rows have the keys of others, and so have no entry. The seal is broken.
    ButForDuplicates(Failure),
}

/// Makes a table's directory true whatever has happened to it, and seals it. It holds up the table's writers.
pub fn mend(table: &Table) -> Mended {
    build::lock_out_writers(table);
    mark_again(table);
    match Directory::locked(table.oid, Lock::AccessShare) {
        Some(directory) if has_right_columns(&directory) => {
            restore_triggers(table);
            bring_in_line(table.oid, Check::Wanted)
        }
        Some(directory) => {
            build::again(&directory);
            Mended::Wholly
        }
        None if triggers::exist(table) => {
            if build::add(table, build::Scope::AllKeys).is_none() {
                triggers::remove(table);
            }
            Mended::Wholly
        }
        None => Mended::Needlessly,
    }
}

/// Gives a directory its mark again, if it has lost that. The foreign keys still point at it.
fn mark_again(table: &Table) {
    if Directory::of(table.oid).is_some() {
        return;
    }
    let dependents = system::DEPENDENTS.all(&[system::CLASS.class(), table.oid], |entry| {
        Table::find(entry.oid(c"objid")).filter(|_| entry.oid(c"classid") == system::CLASS.class())
    });
    let is_store = |other: &Table| {
        other.is_plain() && other.owner == table.owner && !own_tables::guards(other).is_empty()
    };
    if let Some(store) = dependents.into_iter().flatten().find(is_store) {
        marks::mark_directory(&store, table);
        Seal::Unchecked.set(store.oid);
    }
}

/// Gives a table that has a directory all that keeps it true. If a trigger was missing or off, the seal breaks.
pub fn restore_triggers(table: &Table) {
    let Some(directory) = Directory::of(table.oid) else { return };
    if triggers::are_on(&directory) {
        triggers::give_present_names(table);
    } else {
        Seal::Unchecked.set(directory.store.oid);
        triggers::install(table);
    }
    build::equip(&directory.store);
}

/// Breaks the seal of a table's directory if any of its triggers is missing or off.
pub fn note_gap(table: Oid) {
    if let Some(directory) = Directory::of(table)
        && directory.seal != Seal::Unchecked
        && !triggers::are_on(&directory)
    {
        Seal::Unchecked.set(directory.store.oid);
    }
}

/// Checks, mends and seals an unchecked directory whose triggers are all on, and says whether it did. This is for the
/// statement that ends a gap, which does not fail if the check does.
pub fn end_gap(table: Oid) -> bool {
    let is_due = |directory: &Directory| directory.seal == Seal::Unchecked && triggers::are_on(directory);
    let Some(directory) = Directory::of(table).filter(|directory| is_due(directory)) else { return false };

    let check = || {
        if !has_right_columns(&directory) {
            unusable(table).raise()
        }
        // A shard may be from another time, or have yet to be restored. Only the user can say that it is right.
        if !directory.table.descendants().iter().any(Table::is_foreign) {
            return bring_in_line(table, Check::Wanted);
        }
        directory.table.require_current_shards();
        if seal_if_true(table) { Mended::Wholly } else { unsealed(table).raise() }
    };
    match pg::attempt(|| as_own_command(|| run_as_owner(&directory.table, check))) {
        Ok(Mended::Needlessly | Mended::Wholly) => return true,
        Ok(Mended::ButForDuplicates(duplicates)) => duplicates.warning(),
        // A restore grants the use of schemas last, and that is the time to try again.
        Err(_) if !directory.table.owner.may("USAGE", On::Schema(directory.table.schema)) => {}
        Err(cause) => {
            Seal::Broken.set(directory.store.oid);
            let message = format!("{} takes no new key until its key directory is checked", directory.table);
            Failure::remark(message)
                .detail(format!("The check failed: {}.", cause.summary()))
                .hint(how_to_mend(table))
                .warning();
        }
    }
    false
}

/// Seals a directory whose entries were loaded ahead of their rows, if all of those have come, and says whether it did.
/// Only the owner's commands try, and only once no bin that has entries is still empty.
pub fn end_load(table: Oid) -> bool {
    let is_due = |directory: &Directory| {
        directory.seal == Seal::Loaded && Role::current().inherits(directory.table.owner)
    };
    let Some(directory) = Directory::of(table).filter(|directory| is_due(directory)) else { return false };
    let Directory { store, bin, .. } = &*directory;

    let check = || {
        let mut empty = directory.table.partitions();
        empty.retain(|partition| partition.table.is_plain() && objects::pages(partition.table.oid) == 0);
        let in_empty_bins = in_bins(bin, empty.iter().flat_map(Partition::bins).map(Some));
        sql!("SELECT FROM {store} WHERE {in_empty_bins} LIMIT 1", store, in_empty_bins).run() == 0
            && seal_if_true(table)
    };
    pg::attempt(|| run_as_owner(&directory.table, check)).unwrap_or(false)
}

/// Seals a table's directory if it agrees with the rows and its triggers are on, and says whether it is sealed. This
/// holds up no writer.
pub fn seal_if_true(table: Oid) -> bool {
    let Some(directory) = Directory::locked(table, Lock::AccessShare) else { return false };
    Seal::lock(directory.store.oid);
    // The foreign keys are not checked while a directory cannot be mended, so a broken one needs more than this.
    let is_true = directory.seal != Seal::Broken
        && has_right_columns(&directory)
        && triggers::are_on(&directory)
        && agrees_with_rows(&directory);
    if is_true {
        Seal::Intact.set(directory.store.oid);
    }
    is_true
}

/// Has a directory follow rows that a command has changed without a write. That fails if it would break a key.
pub fn follow_rows(table: Oid) {
    if let Mended::ButForDuplicates(duplicates) = bring_in_line(table, Check::Required) {
        duplicates.raise()
    }
}

/// Gives a directory that has the right columns the entries of the rows, and seals it if its triggers are on.
fn bring_in_line(table: Oid, check: Check) -> Mended {
    let Some(directory) = Directory::locked(table, Lock::AccessShare) else { return Mended::Needlessly };
    let store = &directory.store;
    if seal_if_true(table) {
        return if directory.seal == Seal::Intact { Mended::Needlessly } else { Mended::Wholly };
    }

    // A writer changes no key without a lock on the directory.
    Lock::ShareRowExclusive.take(store.oid);
    directory.table.require_current_shards();
    directory.table.owner.run_unforced(&[], || {
        delete_stray_entries(&directory);
        add_missing_entries(&directory);
    });
    if !agrees_with_rows(&directory) {
        Seal::Broken.set(store.oid);
        return Mended::ButForDuplicates(duplicates(&directory));
    }

    let seal = if triggers::are_on(&directory) { Seal::Intact } else { Seal::Unchecked };
    seal.set(store.oid);
    for referrer in Referrer::all_of(store) {
        referrer.check(check);
    }
    Mended::Wholly
}

/// Deletes the entries that have no row, or all where one entry might stand for several rows.
fn delete_stray_entries(directory: &Directory) {
    let Directory { table, store, columns, .. } = directory;
    let only_strays = build::tells_rows_apart(directory).then(|| {
        let is_its_row = are_identical(columns, table);
        sql!("WHERE NOT EXISTS (SELECT FROM {table} AS leaf WHERE {is_its_row})", table, is_its_row)
    });
    let delete = sql!("DELETE FROM {store} AS entry {only_strays}", store, only_strays);
    delete.under(Snapshot::Latest).firing(Fire::Always).without_foreign_keys().run();
}

/// Gives an entry to each row that has none, unless another row has one of its keys.
fn add_missing_entries(directory: &Directory) {
    let Directory { table, store, columns, .. } = directory;
    let missing = sql!(
        "SELECT {columns} FROM {table} AS leaf WHERE NOT EXISTS (SELECT FROM {store} AS entry WHERE {is_its_entry})",
        columns = directory.column_list(),
        table,
        store,
        is_its_entry = are_identical(columns, table)
    );
    directory.writer().in_statement(|writer| {
        missing.under(Snapshot::Latest).planned_with(WITHOUT_WORKERS).scan(&[], |row: &mut Row| {
            let entry = row.fields();
            if directory.indexes().all(|index| writer.conflict(index, &entry).is_none()) {
                writer.insert(&entry, WritingCommand::within_query());
            }
        });
    });
}

fn duplicates(directory: &Directory) -> Failure {
    let message = format!("rows of {} have duplicate keys, so it takes no new key", directory.table);
    let rows = missing_entries(directory).unwrap_or_default();
    Failure::new(ERRCODE_UNIQUE_VIOLATION, message)
        .detail(format!("Other rows have keys of those with {rows}."))
        .hint(format!("Delete those, or give them keys of their own. {}", how_to_mend(directory.table.oid)))
}
