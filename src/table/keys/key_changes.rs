//! Has a key directory follow the keys that a command has added or dropped, and the columns that it has retyped.

use pgrx::pg_sys::Oid;

use super::build::{self, Wanted};
use super::directory::{Directory, Key, local_indexes};
use super::foreign::Check;
use super::mend;
use super::seal::Seal;
use super::touched::{Dropped, half_of_key};
use crate::pg::{Command, Name, sql};
use crate::table::catalog::indexes::Index;
use crate::table::catalog::relation::Table;

/// Drops each global index whose local one the command has dropped, and the columns that none reads then.
pub fn follow_dropped_keys(command: &Command, directory: &Directory, drops: &[&Dropped]) {
    let store = &directory.store;
    let mut has_lost_key = false;
    for dropped in drops {
        match dropped {
            // An index that went with the inbox leaves the key to the other partitions.
            Dropped::LocalIndex { name, indexed, global } if Table::find(*indexed).is_some() => {
                if let Some(index) = store.indexes().iter().find(|index| Some(index.relation.oid) == *global)
                {
                    let columns = index.columns_read();
                    store.drop_index(index, command.cascades(|part| part == name || columns.contains(part)));
                    has_lost_key = true;
                }
            }
            Dropped::GlobalIndex { local } => {
                if let Some(local) = local.filter(|&local| is_left_alone(local, directory)) {
                    half_of_key(directory.table.oid, local).raise()
                }
                has_lost_key = true;
            }
            _ => {}
        }
    }
    if !has_lost_key {
        return;
    }

    drop_unread_columns(directory.table.oid);
    if !store.indexes().iter().any(|index| index.is_primary) {
        store.alter(sql!("REPLICA IDENTITY FULL"));
    }
}

/// Drops the columns of a table's directory that no key reads, and no copy of another index.
pub fn drop_unread_columns(table: Oid) {
    let Some(directory) = Directory::of(table) else { return };
    let keys = directory.store.indexes().into_iter().filter(|index| index.is_unique);
    let copied = directory.copies.iter().filter_map(|copy| copy.local.clone());
    let read: Vec<_> = keys.chain(copied).flat_map(|index| index.columns_read()).collect();
    for column in &directory.columns {
        if column.name != directory.bin && !read.contains(&column.name) {
            directory.store.alter(sql!("DROP {name}", name = column.name));
        }
    }
}

/// Whether a local index is still there, and no global one goes with it.
fn is_left_alone(local: Oid, directory: &Directory) -> bool {
    Table::find(local).is_some() && !directory.keys.iter().any(|key| key.has_local_index(local))
}

/// Gives a directory the keys that a command on its table has added, and the types that it has changed. `before` is the
/// directory as the command found it, and `new_keys` are the keys that the command was to add.
///
/// Says whether older snapshots must do without the directory.
pub fn follow_new_keys(command: &Command, before: &Directory, now: &Directory, new_keys: &[Name]) -> bool {
    let locals = LocalIndexes { all: local_indexes(&now.table), new_keys };
    let added = locals.added(before, &now.bin);
    let is_retyped = retypes_entries(command, now);
    if !is_retyped && added.is_empty() {
        return false;
    }

    if !is_retyped && build::can_extend(now, &added) {
        if now.seal != Seal::Intact {
            mend::follow_rows(now.table.oid);
        }
        build::extend(now, added);
        return true;
    }

    let again = |key: &Key| {
        let earlier =
            before.keys.iter().find(|earlier| earlier.global.relation.oid == key.global.relation.oid);
        let local = earlier.and_then(|earlier| locals.of_key(earlier)).or(key.local.as_ref());
        Wanted::again(&key.global, local.cloned())
    };
    let check = if is_retyped || now.seal != Seal::Intact { Check::Required } else { Check::Needless };
    // A change of type makes an index again under its name.
    let copied =
        Vec::from_iter(before.copies.iter().filter_map(|copy| Some(&copy.local.as_ref()?.relation.name)));
    let copies = now
        .table
        .indexes()
        .into_iter()
        .filter(|index| !index.is_unique && copied.contains(&&index.relation.name));
    build::replace(
        now,
        now.keys.iter().map(again).chain(added).chain(copies.map(Wanted::copy_of)).collect(),
        check,
    );
    true
}

/// The local indexes that a table has after a command.
struct LocalIndexes<'a> {
    all: Vec<Index>,
    /// The names of the keys that the command was to add.
    new_keys: &'a [Name],
}

impl LocalIndexes<'_> {
    /// What has become of the local index that a key had before the command. A change of type keeps its name.
    fn of_key(&self, key: &Key) -> Option<&Index> {
        let old = &key.local.as_ref()?.relation;
        self.all.iter().find(|index| index.relation.name == old.name)
    }

    /// The keys that the command has added. With IF NOT EXISTS, a key that was to be added may be an old one.
    fn added(&self, before: &Directory, bin: &Name) -> Vec<Wanted> {
        let is_old = |index: &Index| before.keys.iter().any(|key| key.has_local_index(index.relation.oid));
        let is_added = |index: &&Index| {
            self.new_keys.contains(&index.relation.name) && index.ends_in(bin) && !is_old(index)
        };
        self.all.iter().filter(is_added).cloned().map(Wanted::of).collect()
    }
}

/// Whether the command gives another type, or other values, to a column that the entries have.
pub fn retypes_entries(command: &Command, directory: &Directory) -> bool {
    let is_in_store = |name: &Name| directory.columns.iter().any(|column| column.name == *name);
    command.retyped_columns().iter().any(is_in_store)
}
