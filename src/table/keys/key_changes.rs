//! Has a key directory follow the keys that a command has added or dropped, and the columns that it has retyped.

use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;

use super::build::{self, Wanted};
use super::directory::{Directory, Key, local_indexes};
use super::foreign::Check;
use crate::pg::{Command, Name, sql};
use crate::table::catalog::indexes::Index;
use crate::table::problems::problem;

/// Brings a directory in line with the local indexes that its table has after a command. `before` and `now` are the
/// directory as it was read before the command and after it, and `new_keys` are the keys that the command was to add.
///
/// A key is dropped in place. For a new key or a new type, the directory is made again. Says whether it was.
pub fn follow_keys(command: &Command, before: &Directory, now: &Directory, new_keys: &[Name]) -> bool {
    let Directory { table, store, .. } = now;
    let locals = LocalIndexes { all: local_indexes(table), new_keys };
    if store.oid != before.store.oid {
        // The directory was replaced while the command ran.
        if before.keys.iter().any(|key| locals.have_lost(key)) {
            let message =
                format!("could not serialize access due to a concurrent change to the keys of {table}");
            problem(ERRCODE_T_R_SERIALIZATION_FAILURE, message, "Retry the transaction.").raise()
        }
        return false;
    }

    let mut dropped = Vec::new();
    let mut kept = Vec::new();
    for key in &now.keys {
        match earlier_form(key, before) {
            Some(earlier) if locals.have_lost(earlier) => dropped.push(key),
            Some(earlier) => kept.push(Wanted::again(&key.global, locals.of_key(earlier).cloned())),
            None => kept.push(Wanted::again(&key.global, key.local.clone())),
        }
    }
    for key in &dropped {
        store.drop_index(&key.global, command.cascades());
    }

    let is_retyped = retypes_entries(command, now);
    let added = locals.added(before, &now.bin);
    if is_retyped || !added.is_empty() {
        let check = if is_retyped { Check::Required } else { Check::Needless };
        kept.extend(added);
        build::replace(now, kept, check);
        return true;
    }

    drop_unread_columns(now);
    if dropped.iter().any(|key| key.global.is_primary) {
        store.alter(sql!("REPLICA IDENTITY FULL"));
    }
    false
}

/// A key as it was before the command. Another session's REINDEX CONCURRENTLY may have given its global index a new
/// OID since, under the same name.
fn earlier_form<'a>(key: &Key, before: &'a Directory) -> Option<&'a Key> {
    let global = &key.global.relation;
    let same_oid = before.keys.iter().find(|earlier| earlier.global.relation.oid == global.oid);
    same_oid.or_else(|| before.keys.iter().find(|earlier| earlier.global.relation.name == global.name))
}

/// The local indexes that a table has after a command.
struct LocalIndexes<'a> {
    all: Vec<Index>,
    /// The names of the keys that the command was to add.
    new_keys: &'a [Name],
}

impl LocalIndexes<'_> {
    /// What has become of the local index that a key had before the command. A rename keeps an index's OID, and a
    /// change of type keeps its name.
    fn of_key(&self, key: &Key) -> Option<&Index> {
        let old = &key.local.as_ref()?.relation;
        if let Some(same) = self.all.iter().find(|index| index.relation.oid == old.oid) {
            return Some(same);
        }
        self.all.iter().find(|index| index.relation.name == old.name && !self.is_named_as_new(index))
    }

    /// Whether the command has dropped the local index of a key.
    fn have_lost(&self, key: &Key) -> bool {
        key.local.is_some() && self.of_key(key).is_none()
    }

    /// The keys that the command has added. With IF NOT EXISTS, a key that was to be added may be an old one.
    fn added(&self, before: &Directory, bin: &Name) -> Vec<Wanted> {
        let is_old = |index: &Index| before.keys.iter().any(|key| key.has_local_index(index.relation.oid));
        let is_added = |index: &&Index| self.is_named_as_new(index) && index.ends_in(bin) && !is_old(index);
        self.all.iter().filter(is_added).cloned().map(Wanted::of).collect()
    }

    fn is_named_as_new(&self, index: &Index) -> bool {
        self.new_keys.contains(&index.relation.name)
    }
}

/// Whether the command gives another type, or other values, to a column that the entries have.
fn retypes_entries(command: &Command, directory: &Directory) -> bool {
    let is_in_store = |name: &Name| directory.columns.iter().any(|column| column.name == *name);
    command.altered_table() == Some(directory.table.oid) && command.retyped_columns().iter().any(is_in_store)
}

/// Drops from the store each column that none of its unique indexes reads, but for the bin.
fn drop_unread_columns(directory: &Directory) {
    let indexes = directory.store.indexes();
    let read: Vec<_> = indexes.iter().filter(|index| index.is_unique).flat_map(Index::columns_read).collect();
    for column in &directory.columns {
        if column.name != directory.bin && !read.contains(&column.name) {
            directory.store.alter(sql!("DROP {name}", name = column.name));
        }
    }
}
