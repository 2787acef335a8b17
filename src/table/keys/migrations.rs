//! Has the usual DDL mean on a converted table what it means on a plain one.
//!
//! The event triggers call [`command_starts`], which may rewrite a command, and [`Before::command_ends`], which has
//! the key directory follow what the command did. Each calls one function for each kind of change:
//!
//! | Change | Before the command | After it |
//! |---|---|---|
//! | `REFERENCES` a converted table | [`redirect_references`] | |
//! | `ADD PRIMARY KEY` or `UNIQUE`, `CREATE UNIQUE INDEX` | [`Command::widen_keys`] | [`follow_keys`] |
//! | `DROP CONSTRAINT` | [`redirect_dropped_keys`] | [`follow_keys`] |
//! | `DROP CONSTRAINT IF EXISTS` on a partition | [`spare_inherited_keys`] | |
//! | `DROP INDEX`, `DROP COLUMN`, `ALTER COLUMN … TYPE`, `SET EXPRESSION` | | [`follow_keys`] |
//! | `RENAME COLUMN` | | [`follow_renamed_column`] |
//! | `DROP NOT NULL` | | [`Directory::allow_nulls`] |
//! | `ENABLE` or `DISABLE TRIGGER ALL` | | [`follow_all_triggers`] |
//! | `ATTACH PARTITION` | | [`follow_attached_partition`] |
//! | `DETACH PARTITION`, `DROP TABLE` of a partition | | [`Before::follow_lost_partitions`] |
//! | any that turns a key trigger off, or adds a partition | | [`Before::restore_triggers`] |
//!
//! To handle another subcommand of `ALTER TABLE`, give [`Command`] a method that finds it in the parse tree, as
//! [`Command::attached_partition`] does. Then write a function like those above, call it from [`Before::prepare`] or
//! from [`Before::command_ends`], and add its row. Any other kind of command must also have its tag in
//! `sql/events.sql`. Changes of owner, schema, grants and policies belong in [`crate::table::access::follow`].
//!
//! The directory has only the bin and the columns that keys read. It is also made again from the table at times, so
//! whatever you carry to it must be set in [`build`](super::build) too. docs/applications.md lists the migrations.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::directory::{Directory, entries};
use super::key_changes::follow_keys;
use super::{triggers, truncate, upkeep};
use crate::packing::read::in_bins;
use crate::pg::settings::is_restoring;
use crate::pg::{self, Command, Fire, Name, Renaming, Role, Snapshot, sql};
use crate::table::catalog::constraints::{PRIMARY_KEY, UNIQUE};
use crate::table::catalog::partitions::Partition;
use crate::table::catalog::relation::{Table, parent_of};
use crate::table::own_commands::{as_own_command, is_own_command};
use crate::table::ownership::run_as_owner;
use crate::table::registry::{table_registry, tables_with_directories};

/// A table with a key directory, as it was when a command started.
pub struct Before {
    directory: Rc<Directory>,
    partitions: Vec<Partition>,
    had_triggers_on: bool,
    /// The names of the keys that the command is to add.
    new_keys: Vec<Name>,
}

/// Rewrites a command that is about to run, and looks at each table with a key directory that it may change.
pub fn command_starts(command: &mut Command) -> Vec<Before> {
    if is_own_command() {
        return Vec::new();
    }
    spare_inherited_keys(command);
    if is_restoring() {
        return Vec::new();
    }
    lock_altered_table(command);
    redirect_references(command);

    let directories = tables_concerned(command).into_iter().filter_map(Directory::of);
    directories.map(|directory| Before::prepare(command, directory)).collect()
}

impl Before {
    /// Rewrites the subcommands that alter the table of this directory, and notes what the table is like.
    fn prepare(command: &mut Command, directory: Rc<Directory>) -> Self {
        let table = &directory.table;
        let mut new_keys = Vec::new();
        if command.altered_table() == Some(table.oid) {
            new_keys = command.widen_keys(table.oid, &directory.bin);
            redirect_dropped_keys(command, &directory);
        }
        let partitions = table.partitions();
        let had_triggers_on = triggers::are_on(&directory);
        Self { directory, partitions, had_triggers_on, new_keys }
    }

    /// Has the directory follow what the command did. Returns the table if its directory was made again.
    #[must_use]
    pub fn command_ends(self, command: &Command) -> Option<Oid> {
        let table = Table::find(self.directory.table.oid)?;
        let is_altered = command.altered_table() == Some(table.oid);
        as_own_command(|| {
            // What repeats the command on the store is done as its caller, since the owner may have no right to the
            // schema.
            if is_altered && let Some(store) = Table::find(self.directory.store.oid) {
                follow_renamed_column(command, &store);
                follow_all_triggers(command, &store);
            }

            let directory = Directory::of(table.oid)?;
            let is_rebuilt = run_as_owner(&table, || {
                self.follow_lost_partitions(&directory);
                follow_attached_partition(command, &directory);
                let is_rebuilt = follow_keys(command, &self.directory, &directory, &self.new_keys);
                self.restore_triggers(&table);
                is_rebuilt
            });

            if let Some(directory) = Directory::of(table.oid)
                && is_altered
            {
                directory.allow_nulls();
            }
            is_rebuilt.then_some(table.oid)
        })
    }

    /// Deletes the entries of the partitions that were dropped or detached, and takes the key triggers off the latter.
    fn follow_lost_partitions(&self, directory: &Directory) {
        for partition in &self.partitions {
            if parent_of(partition.table.oid) != Some(directory.table.oid) {
                truncate::forget(directory, Some(partition));
                if let Some(detached) = Table::find(partition.table.oid) {
                    triggers::remove(&detached);
                }
            }
        }
    }

    /// Has the key triggers see every write again, if they did before the command.
    fn restore_triggers(&self, table: &Table) {
        if self.had_triggers_on && Directory::of(table.oid).is_some_and(|now| !triggers::are_on(&now)) {
            triggers::install(table);
        }
    }
}

/// Locks the altered table, if it has a directory and is the caller's. Otherwise it might change while the command
/// waits for it, after it was looked at.
fn lock_altered_table(command: &Command) {
    if let Some(table) = command.altered_table().and_then(Table::find)
        && table_registry().directory_of(table.oid).is_some()
        && Role::current().inherits(table.owner)
    {
        command.lock(table.oid);
    }
}

/// The tables with a directory whose columns, indexes or partitions the command may change.
fn tables_concerned(command: &Command) -> Vec<Oid> {
    let named = command.tables();
    let mut tables = tables_with_directories();
    if let Some(named) = named {
        tables.retain(|&table| named.iter().any(|&named| named == table || parent_of(named) == Some(table)));
    }
    tables
}

/// Has `DROP CONSTRAINT IF EXISTS` pass over a key that a partition has from its table, by changing the name.
///
/// `pg_restore --clean` drops the key of each partition, which PostgreSQL refuses, and then that of the table,
/// which takes them all. By then it has dropped the marks that say whose table this is.
fn spare_inherited_keys(command: &mut Command) {
    let Some(partition) = command.altered_table() else { return };
    let is_ours = |table| {
        table_registry().followed.contains(&table) || (is_restoring() && pg::list_key(table).is_some())
    };
    if !parent_of(partition).is_some_and(is_ours) {
        return;
    }
    command.drop_constraints(|name, if_exists| {
        let constraints = Table::find(partition)?.constraints();
        let is_inherited_key = constraints
            .iter()
            .any(|key| key.name == *name && !key.is_own && matches!(key.kind, PRIMARY_KEY | UNIQUE));
        (is_inherited_key && if_exists).then(|| name.ending_in(" (apart from its table's)"))
    });
}

/// Points at the directory each new foreign key to a converted table that does not include the bin.
fn redirect_references(command: &mut Command) {
    for mut reference in command.references() {
        let Some(directory) = reference.target().and_then(Directory::of) else { continue };
        let columns = reference.columns();
        let width = reference.width();
        // Without a list of columns, it is to the primary key.
        let is_to_global_key = if columns.is_empty() {
            directory.keys.iter().any(|key| key.global.is_primary && key.columns.len() == width)
        } else {
            !columns.contains(&directory.bin)
        };
        if is_to_global_key {
            reference.point_at(directory.store.oid);
        }
    }
}

/// Has `DROP CONSTRAINT` drop the local index of the key that it names, whatever that index is called.
fn redirect_dropped_keys(command: &mut Command, directory: &Directory) {
    command.drop_constraints(|name, _| {
        let key = directory.keys.iter().find(|key| key.name() == name)?;
        Some(key.local.as_ref()?.relation.name.clone())
    });
}

fn follow_renamed_column(command: &Command, store: &Table) {
    if let Some(Renaming { old, new }) = command.renamed_column()
        && store.column(&old.text).is_some()
    {
        store.alter(sql!("RENAME {old} TO {new}", old, new));
    }
}

/// Turns all triggers of the store on or off with the table's, since the foreign keys that point at a table have
/// their triggers on its store.
fn follow_all_triggers(command: &Command, store: &Table) {
    match command.enables_all_triggers() {
        Some(true) => store.alter(sql!("ENABLE TRIGGER ALL")),
        Some(false) => store.alter(sql!("DISABLE TRIGGER ALL")),
        None => {}
    }
}

/// Gives the rows of an attached partition their entries, even if it has partitions of its own.
fn follow_attached_partition(command: &Command, directory: &Directory) {
    let Some(attached) = command.attached_partition().and_then(Partition::find) else { return };
    let store = &directory.store;
    let in_its_bins = if attached.bound.is_default {
        sql!("true")
    } else {
        in_bins(&directory.bin, attached.bins().map(Some))
    };
    let insert = sql!(
        "INSERT INTO {store} ({columns}) {entries}
         WHERE tableoid @= ANY (SELECT relid::@oid FROM @pg_partition_tree({oid}::@oid::@regclass)) AND {in_its_bins}",
        store,
        columns = directory.column_list(),
        entries = entries(directory.column_list(), &directory.table),
        oid = attached.table.oid.to_u32(),
        in_its_bins
    );
    upkeep::name_keys();
    store.owner.run_unforced(&[], || insert.under(Snapshot::Latest).firing(Fire::Always).run());
}
