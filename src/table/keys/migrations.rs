//! Has the usual DDL mean on a converted table what it means on a plain one.
//!
//! The event triggers call [`command_starts`], which may rewrite a command, and [`command_ends`], which has the key
//! directory follow what the command did. That is learnt from the command itself, under its lock, and from what the server
//! says it has [touched](super::touched). Each calls one function for each kind of change:
//!
//! | Change | Before the command | After it |
//! |---|---|---|
//! | `REFERENCES` a converted table | [`redirect_references`] | |
//! | `ADD PRIMARY KEY` or `UNIQUE`, `CREATE UNIQUE INDEX` | [`Command::widen_keys`] | [`follow_new_keys`] |
//! | `ALTER COLUMN … TYPE`, `SET EXPRESSION` | | [`follow_new_keys`] |
//! | `DROP CONSTRAINT` | [`redirect_dropped_keys`] | [`follow_dropped_keys`] |
//! | `DROP CONSTRAINT IF EXISTS` on a partition | [`spare_inherited_keys`] | |
//! | any other that drops a key | | [`follow_dropped_keys`] |
//! | `RENAME COLUMN` | | [`follow_renamed_column`] |
//! | `DROP NOT NULL` | | [`Directory::allow_nulls`] |
//! | `ENABLE` or `DISABLE TRIGGER ALL` | | [`follow_all_triggers`] |
//! | `ATTACH PARTITION`, `PARTITION OF` | | [`partitions::follow_new`] |
//! | `DETACH PARTITION`, any that drops a partition | [`partitions::detach_concurrently`] | [`partitions::follow_lost`] |
//! | any that drops a key trigger | | [`mend::note_gap`] |
//!
//! To handle another subcommand of `ALTER TABLE`, give [`Command`] a method that finds it in the parse tree, as
//! [`Command::attached_partition`] does. Then write a function like those above, call it from [`Altered::prepare`] or
//! from [`Altered::follow`], and add its row. Changes of owner, schema, grants and policies belong in
//! [`crate::table::access::follow`].
//!
//! The directory has only the bin and the columns that keys read. It is also made again from the table at times, so
//! whatever you carry to it must be set in [`build`](super::build) too. docs/applications.md lists the migrations.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::directory::Directory;
use super::key_changes::{follow_dropped_keys, follow_new_keys, retypes_entries};
use super::touched::{self, Dropped, Touch};
use super::{mend, partitions, triggers};
use crate::pg::{Command, Lock, Name, NamedPartition, Renaming, sql};
use crate::table::catalog::constraints::{PRIMARY_KEY, UNIQUE};
use crate::table::catalog::partitions::Partition;
use crate::table::catalog::relation::{Table, parent_of};
use crate::table::own_commands::as_own_command;
use crate::table::own_tables;
use crate::table::ownership::run_as_owner;
use crate::table::registry::table_registry;

/// The relation that a command alters: a table with a key directory, one of its partitions, or that directory.
pub struct Altered {
    relation: Oid,
    /// The directory as the command has found it.
    directory: Rc<Directory>,
    /// The names of the keys that the command is to add.
    new_keys: Vec<Name>,
    /// The partition that the command is to detach.
    detached: Option<Partition>,
}

/// Rewrites a user's command that is about to run. `altered` is the caller's table that it alters, which is locked.
pub fn command_starts(command: &mut Command, altered: Option<&Table>) -> Option<Altered> {
    spare_inherited_keys(command);
    redirect_references(command);

    let relation = altered?.oid;
    let table = table_registry().keyed_table_of(relation)?;
    Some(Altered::prepare(command, relation, Directory::of(table)?))
}

/// Takes the lock that a command will come to need on a table, if that is stronger than its own.
///
/// A key on a column that the directory lacks needs the directory to itself. To wait for that with a weaker lock on the
/// table would deadlock with each transaction that has read a key and goes on to write.
pub fn lock_for_new_key(command: &Command, table: Oid) {
    let Some(directory) = Directory::of(table) else { return };
    let is_in_directory = |name: &Name| directory.columns.iter().any(|column| column.name == *name);
    if command
        .unique_index_columns()
        .is_some_and(|columns| !columns.contains(&directory.bin) && !columns.iter().all(is_in_directory))
    {
        Lock::AccessExclusive.take(table);
    }
}

/// Has each directory follow what a user's command has done. `new_partitions` are those that it has made or attached.
/// Returns the tables whose directories older snapshots must do without.
#[must_use]
pub fn command_ends(
    command: &Command,
    altered: Option<Altered>,
    touches: &[Touch],
    new_partitions: &[Partition],
) -> Vec<Oid> {
    let mut tables: Vec<_> = touches.iter().map(|touch| touch.table).collect();
    tables.sort_by_key(|table| table.to_u32());
    tables.dedup();

    let mut outdated = Vec::new();
    as_own_command(|| {
        for table in tables {
            let drops: Vec<_> =
                touches.iter().filter(|touch| touch.table == table).map(|touch| &touch.dropped).collect();
            with_directory(table, |directory| follow_drops(command, directory, &drops));
        }
        for partition in new_partitions {
            if let Some(table) = table_registry().keyed_table_of(partition.table.oid) {
                with_directory(table, |directory| partitions::follow_new(directory, partition));
            }
        }
        if let Some(altered) = altered
            && altered.follow(command)
        {
            outdated.push(altered.directory.table.oid);
        }
    });
    outdated
}

/// Runs `work` as the owner of a table, on its directory as that is now. `None` if either is gone.
fn with_directory<T>(table: Oid, work: impl FnOnce(&Directory) -> T) -> Option<T> {
    let directory = Directory::of(table)?;
    Some(run_as_owner(&directory.table, || work(&directory)))
}

fn follow_drops(command: &Command, directory: &Directory, drops: &[&Dropped]) {
    follow_dropped_keys(command, directory, drops);
    for dropped in drops {
        // A partition that went with its parent is followed as a part of that.
        if let Dropped::Partition { parent, partition } = dropped
            && Table::find(*parent).is_some()
        {
            with_directory(directory.table.oid, |directory| {
                partitions::follow_lost(directory, *parent, partition);
            });
        }
    }
    if drops.iter().any(|dropped| matches!(dropped, Dropped::Trigger)) {
        mend::note_gap(directory.table.oid);
    }
}

impl Altered {
    /// Rewrites the subcommands of a command, and does what cannot wait until it has run.
    fn prepare(command: &mut Command, relation: Oid, mut directory: Rc<Directory>) -> Self {
        let table = directory.table.oid;
        let mut new_keys = Vec::new();
        if relation == table {
            if retypes_entries(command, &directory) {
                directory = Directory::locked(table, Lock::AccessExclusive).unwrap_or(directory);
            }
            new_keys = command.widen_keys(table, &directory.bin);
            // On a plain table ONLY makes no difference, and a key is nothing without its partitions' indexes.
            if !new_keys.is_empty() {
                command.recurse();
            }
            redirect_dropped_keys(command, &directory);
        }

        let mut detached = None;
        if let Some(NamedPartition { table: named, is_concurrent }) = command.detached_partition()
            && parent_of(named) == Some(relation)
            && let Some(partition) = Partition::find(named)
        {
            if is_concurrent {
                as_own_command(|| {
                    with_directory(table, |directory| {
                        partitions::detach_concurrently(directory, relation, &partition);
                    })
                });
            }
            detached = Some(partition);
        }
        Self { relation, directory, new_keys, detached }
    }

    /// Has the directory follow the command. Says whether older snapshots must do without it.
    fn follow(&self, command: &Command) -> bool {
        let table = self.directory.table.oid;
        if let Some(partition) = &self.detached {
            with_directory(table, |directory| partitions::follow_lost(directory, self.relation, partition));
            triggers::remove(&Table::get(partition.table.oid));
        }
        if self.relation != table {
            let has_new_values = retypes_entries(command, &self.directory);
            if has_new_values {
                with_directory(table, |_| mend::follow_rows(table));
            }
            return has_new_values;
        }

        // What repeats the command on the store is done as its caller, since the owner may have no right to the schema.
        if let Some(store) = Table::find(self.directory.store.oid) {
            follow_renamed_column(command, &store);
            follow_all_triggers(command, &store);
        }
        let is_outdated =
            with_directory(table, |now| follow_new_keys(command, &self.directory, now, &self.new_keys));
        if let Some(directory) = Directory::of(table) {
            directory.allow_nulls();
        }
        is_outdated == Some(true)
    }
}

/// Has `DROP CONSTRAINT IF EXISTS` pass over a key that a partition has from its table, by changing the name.
///
/// `pg_restore --clean` drops the key of each partition, which PostgreSQL refuses, and then that of the table,
/// which takes them all. By then it has dropped the marks that say whose table this is.
fn spare_inherited_keys(command: &mut Command) {
    let Some(partition) = command.altered_table() else { return };
    let is_ours = |table: &Oid| table_registry().followed.contains(table) || touched::was_unmarked(*table);
    let Some(table) = parent_of(partition).filter(is_ours) else { return };
    if !table_registry().followed.contains(&table) {
        command.drop_constraints_if_exist();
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
            let is_keyed = |name: &Name| {
                *name != directory.bin && directory.columns.iter().any(|column| column.name == *name)
            };
            columns.iter().all(is_keyed)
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
    let Some(enables) = command.enables_all_triggers() else { return };
    store.alter(if enables { sql!("ENABLE TRIGGER ALL") } else { sql!("DISABLE TRIGGER ALL") });
    store.keep_on(&own_tables::guards(store));
}
