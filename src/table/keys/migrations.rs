//! Has the usual DDL mean on a converted table what it means on a plain one.
//!
//! Before a command, its foreign keys are pointed at the directory and its unique keys get the bin. After it, the
//! directory follows what became of the table's keys, columns and partitions.

use std::rc::Rc;

use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::Oid;

use super::build::{self, Wanted};
use super::directory::{Directory, Key, entries, local_indexes};
use super::foreign::Check;
use super::{triggers, truncate, upkeep};
use crate::pg::settings::{self, is_restoring};
use crate::pg::{self, Command, Fire, Name, PLAIN, Role, Snapshot, sql};
use crate::table::catalog::indexes::Index;
use crate::table::catalog::partitions::Partition;
use crate::table::catalog::relation::{Table, parent_of};
use crate::table::own_commands::{is_unfollowed, unfollowed};
use crate::table::ownership::with_temporary_last;
use crate::table::problems::problem;
use crate::table::registry::table_registry;

/// A table as it was when a command started.
pub struct Before {
    directory: Rc<Directory>,
    partitions: Vec<Partition>,
    was_watched: bool,
    /// The keys that the command is to add.
    new_keys: Vec<Name>,
}

pub fn command_starts(command: &mut Command) -> Vec<Before> {
    if is_unfollowed() {
        return Vec::new();
    }
    command.altered_table().inspect(|&table| spare_inherited_keys(command, table));
    if is_restoring() {
        return Vec::new();
    }
    // What a table has now may change while the command waits for it.
    let is_callers = |table: &Table| {
        table_registry().directory_of(table.oid).is_some() && Role::current().inherits(table.owner)
    };
    command.altered_table().and_then(Table::find).filter(is_callers).inspect(|table| command.lock(table.oid));
    redirect_references(command);
    let named = command.tables();
    let is_concerned = |table: &Oid| {
        named
            .as_ref()
            .is_none_or(|named| named.iter().any(|&it| it == *table || parent_of(it) == Some(*table)))
    };
    let tables: Vec<_> = table_registry().directories.iter().map(|it| it.0).filter(is_concerned).collect();
    let before = |directory: Rc<Directory>| {
        let (table, mut new_keys) = (&directory.table, Vec::new());
        if command.altered_table() == Some(table.oid) {
            new_keys = command.widen_keys(table.oid, &directory.bin);
            command.drop_constraints(|name, _| {
                let local = directory.keys.iter().find(|key| key.name() == name)?.local.as_ref()?;
                Some(local.relation.name.clone())
            });
        }
        Before {
            partitions: table.partitions(),
            was_watched: triggers::are_on(&directory),
            directory,
            new_keys,
        }
    };
    tables.into_iter().filter_map(Directory::of).map(before).collect()
}

/// `pg_restore --clean` drops the key of each partition, which PostgreSQL refuses, and then that of the table,
/// which takes them all. By then it has dropped the triggers that say whose table this is.
fn spare_inherited_keys(command: &mut Command, partition: Oid) {
    let is_ours = |table| {
        table_registry().followed.contains(&table) || (is_restoring() && pg::list_key(table).is_some())
    };
    if parent_of(partition).is_some_and(is_ours) {
        command.drop_constraints(|name, if_exists| {
            let constraints = Table::find(partition)?.constraints();
            let is_it =
                constraints.iter().any(|it| it.name == *name && !it.is_own && b"pu".contains(&it.kind));
            (is_it && if_exists).then(|| name.ending_in(" (apart from its table's)"))
        });
    }
}

fn redirect_references(command: &mut Command) {
    for mut reference in command.references() {
        let Some(directory) = reference.target().and_then(Directory::of) else { continue };
        let (columns, width) = (reference.columns(), reference.width());
        let is_global = match columns.is_empty() {
            true => directory.keys.iter().any(|key| key.global.is_primary && key.columns.len() == width),
            false => !columns.contains(&directory.bin),
        };
        is_global.then(|| reference.point_at(directory.store.oid));
    }
}

impl Before {
    /// What repeats the command is done as its caller, since the owner may have no right to the schema.
    /// Returns the table if its directory was made again.
    #[must_use]
    pub fn command_ends(self, command: &Command) -> Option<Oid> {
        let table = Table::find(self.directory.table.oid)?;
        let is_altered = command.altered_table() == Some(table.oid);
        unfollowed(|| {
            let store = Table::find(self.directory.store.oid).filter(|_| is_altered);
            if let Some((store, [old, new])) = store.as_ref().zip(command.renamed_column())
                && store.column(&old.text).is_some()
            {
                store.alter(sql!("RENAME {old} TO {new}", old, new));
            }
            store
                .zip(command.enables_all_triggers())
                .inspect(|(store, are_on)| triggers::set_all(store, *are_on));
            let directory = Directory::of(table.oid)?;
            let path = with_temporary_last(&settings::get(c"search_path"));
            let is_rebuilt = table.owner.run(&[(c"search_path", &path), PLAIN[1]], || {
                self.follow_partitions(&directory, command);
                let is_rebuilt = self.follow_keys(&directory, command);
                if self.was_watched && Directory::of(table.oid).is_some_and(|now| !triggers::are_on(&now)) {
                    triggers::install(&table);
                }
                is_rebuilt
            });
            if let Some(directory) = Directory::of(table.oid).filter(|_| is_altered) {
                directory.allow_nulls();
            }
            is_rebuilt.then_some(table.oid)
        })
    }

    fn follow_partitions(&self, directory: &Directory, command: &Command) {
        for gone in self.partitions.iter().filter(|it| parent_of(it.table.oid) != Some(directory.table.oid)) {
            truncate::forget(directory, Some(gone));
            Table::find(gone.table.oid).inspect(triggers::remove);
        }
        if let Some(attached) = command.attached_partition().and_then(Partition::find) {
            let (store, columns) = (&directory.store, directory.column_list());
            let rows = sql!(
                "{all} WHERE tableoid @= {oid}::@oid AND {bins}",
                all = entries(columns.clone(), &directory.table),
                oid = attached.table.oid.to_u32(),
                bins = match attached.bound.is_default {
                    true => sql!("true"),
                    false => crate::packing::read::in_bins(&directory.bin, attached.bins().map(Some)),
                }
            );
            let insert = sql!("INSERT INTO {store} ({columns}) {rows}", store, columns, rows);
            upkeep::name_keys();
            store.owner.run_unforced(&[], || insert.under(Snapshot::Latest).firing(Fire::Always).run());
        }
    }

    /// Says whether the directory was made again.
    fn follow_keys(&self, directory: &Directory, command: &Command) -> bool {
        let (table, store, locals) = (&directory.table, &directory.store, local_indexes(&directory.table));
        // A rename keeps an index's OID, and a change of type its name.
        let find = |old: &Index| {
            let by_oid = locals.iter().find(|it| it.relation.oid == old.relation.oid);
            let by_name = || locals.iter().find(|it| it.relation.name == old.relation.name);
            by_oid.or_else(|| by_name().filter(|it| !self.new_keys.contains(&it.relation.name))).cloned()
        };
        let is_dropped = |key: &&Key| key.local.as_ref().is_some_and(|old| find(old).is_none());
        if store.oid != self.directory.store.oid {
            if self.directory.keys.iter().any(|key| is_dropped(&key)) {
                let message =
                    format!("could not serialize access due to a concurrent change to the keys of {table}");
                problem(ERRCODE_T_R_SERIALIZATION_FAILURE, message, "Retry the transaction.").raise()
            }
            return false;
        }
        let still_there =
            self.directory.keys.iter().filter(|key| Table::find(key.global.relation.oid).is_some());
        let (dropped, kept): (Vec<_>, Vec<_>) = still_there.partition(is_dropped);
        dropped.iter().for_each(|key| store.drop_index(&key.global, command.cascades()));
        let is_in_store = |name: &Name| directory.columns.iter().any(|column| column.name == *name);
        let is_retyped =
            command.altered_table() == Some(table.oid) && command.retyped_columns().iter().any(is_in_store);
        let added = locals
            .iter()
            .filter(|it| self.new_keys.contains(&it.relation.name) && it.ends_in(&directory.bin));
        let added: Vec<_> = added.filter(|it| !self.had(it)).cloned().map(Wanted::of).collect();
        if is_retyped || !added.is_empty() {
            let again = |key: &&Key| Wanted::again(&key.global, key.local.as_ref().and_then(find));
            build::replace(
                directory,
                kept.iter().map(again).chain(added).collect(),
                if is_retyped { Check::Required } else { Check::Needless },
            );
            return true;
        }
        let read: Vec<_> =
            kept.iter().flat_map(|key| key.global.columns_read()).chain([directory.bin.clone()]).collect();
        for column in directory.columns.iter().filter(|column| !read.contains(&column.name)) {
            store.alter(sql!("DROP {name}", name = column.name));
        }
        if dropped.iter().any(|key| key.global.is_primary) {
            store.alter(sql!("REPLICA IDENTITY FULL"));
        }
        false
    }

    /// With IF NOT EXISTS, a key that was to be added may be an old one.
    fn had(&self, index: &Index) -> bool {
        let old = self.directory.keys.iter().filter_map(|key| key.local.as_ref());
        old.into_iter().any(|old| old.relation.oid == index.relation.oid)
    }
}
