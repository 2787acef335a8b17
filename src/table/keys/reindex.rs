//! Has REINDEX of a converted table, or of one of its keys, rebuild the directory's indexes too.

use pgrx::pg_sys::Oid;

use super::directory::{Directory, Key};
use crate::pg::{Lock, Reindex, Role, system};
use crate::table::catalog::relation::{PARTITIONED_INDEX, Table, children};
use crate::table::registry::table_registry;

/// The relations to reindex in place of the one that a command names. `None` leaves the command as it is.
///
/// The directory comes last, because a writer locks it last.
pub fn widen(command: &Reindex) -> Option<Vec<Oid>> {
    let named = command.relation;
    let indexed =
        if command.is_of_index { system::INDEX.one(named, |entry| entry.oid(c"indrelid"))? } else { named };
    let directory = Directory::of(table_registry().table_of_directory(indexed).unwrap_or(indexed))?;

    let Pair { local, global } = if command.is_of_index {
        indexes_of(named, &directory)
            .or((indexed == directory.table.oid).then_some(Pair { local: named, global: None }))?
    } else if named == directory.table.oid {
        Pair { local: named, global: Some(directory.store.oid) }
    } else {
        return None;
    };

    let mut relations = in_one_transaction(command, &directory.table, local).unwrap_or_else(|| vec![local]);
    relations.extend(global);
    Some(relations)
}

/// A converted table or one of its indexes, and what stands for it in the directory.
struct Pair {
    local: Oid,
    global: Option<Oid>,
}

/// The two indexes of a key, given its local index or the one that has its name.
fn indexes_of(index: Oid, directory: &Directory) -> Option<Pair> {
    let has_name = |key: &Key| key.global.relation.oid == index && *key.name() == key.global.relation.name;
    let key = directory.keys.iter().find(|key| key.has_local_index(index) || has_name(key))?;
    let local = key.local.as_ref().filter(|local| local.relation.kind == PARTITIONED_INDEX)?;
    Some(Pair { local: local.relation.oid, global: Some(key.global.relation.oid) })
}

/// The partitions of a table or an index that have storage, if the command may not commit. PostgreSQL would commit after
/// each of them, and so refuses a partitioned one in a transaction block.
fn in_one_transaction(command: &Reindex, table: &Table, local: Oid) -> Option<Vec<Oid>> {
    if command.may_commit || command.is_concurrent || !Role::current().inherits(table.owner) {
        return None;
    }
    Lock::Share.take(table.oid);
    let mut pending = vec![local];
    let mut leaves = Vec::new();
    while let Some(relation) = pending.pop().and_then(Table::find) {
        if relation.is_partitioned() || relation.kind == PARTITIONED_INDEX {
            pending.extend(children(relation.oid));
        } else if !relation.is_foreign() {
            leaves.push(relation.oid);
        }
    }
    Some(leaves)
}
