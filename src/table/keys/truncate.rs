//! Keeps a directory true through TRUNCATE.
//!
//! The foreign keys that point at a converted table point at its directory. So a TRUNCATE must name that too, for
//! PostgreSQL to refuse it or to cascade. [`widen`] sees to that, unless it is the TRUNCATE that loads the library.

use std::cell::RefCell;

use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use pgrx::pg_sys::Oid;

use super::directory::Directory;
use super::foreign::Referrer;
use super::seal::Seal;
use super::{mend, partitions};
use crate::pg::{Lock, Sql, Truncate, objects, settings, sql};
use crate::table::catalog::partitions::Partition;
use crate::table::catalog::relation::{Table, parent_of};
use crate::table::ownership::run_as_owner;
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
/// command was widened. Returns the table if that has sealed its directory again.
pub fn truncated(relation: Oid) -> Option<Oid> {
    let table = table_registry().keyed_table_of(relation)?;
    let directory = Directory::locked(table, Lock::RowExclusive)?;
    let is_widened = ADDED.with_borrow(|added| added.contains(&table));
    let command = Truncate::of_client().filter(|command| tables_to_add(command).contains(&table));

    if relation != table && command.is_none() && !is_widened {
        let partition = Partition::find(relation).filter(|partition| !partition.table.is_partitioned())?;
        run_as_owner(&directory.table, || {
            partitions::follow_lost(&directory, parent_of(relation).unwrap_or(table), &partition);
        });
        // A subscription truncates the partitions and the directory, and not the table.
        return mend::end_gap(table).then_some(table);
    }
    // The triggers of the partitions fire too, and leave it to that of the table.
    if relation != table {
        return None;
    }

    if !is_widened {
        reach_referrers(&directory, command.as_ref());
        run_as_owner(&directory.table, || partitions::follow_truncated(&directory));
    }
    if directory.seal != Seal::Intact {
        Seal::Unchecked.set(directory.store.oid);
    }
    mend::end_gap(table).then_some(table)
}

/// Does to the tables that reference a converted one what PostgreSQL would have done in a widened TRUNCATE. `command` is
/// that TRUNCATE, if it can be told.
fn reach_referrers(directory: &Directory, command: Option<&Truncate>) {
    // A subscription does not say whether its TRUNCATE cascades. It can do no harm while no row references the table.
    let is_spared = |referrer: &Referrer| {
        !referrer.has_rows()
            && (objects::is_in_use(referrer.key.table) || settings::is_replica() && command.is_none())
    };
    let mut referrers = Referrer::all_of(&directory.store);
    referrers.retain(|referrer| !is_spared(referrer));
    let tables: Vec<_> = referrers.iter().map(|referrer| Table::get(referrer.key.table)).collect();
    let Some(first) = tables.first() else { return };

    if let Some(command) = command.filter(|command| command.cascades()) {
        let restart = command.restarts_identity().then(|| sql!("RESTART IDENTITY"));
        sql!("TRUNCATE {tables} {restart} CASCADE", tables = Sql::join(&tables, ", "), restart).run();
        return;
    }
    let hint = match command {
        Some(_) => format!("Truncate table {first} at the same time, or use TRUNCATE ... CASCADE."),
        None => format!(
            "Truncate table {first} at the same time. CASCADE works once the session has loaded sbp, as it now has."
        ),
    };
    problem(
        ERRCODE_FEATURE_NOT_SUPPORTED,
        "cannot truncate a table referenced in a foreign key constraint",
        hint,
    )
    .detail(format!("Table {first} references {}.", directory.table))
    .raise()
}
