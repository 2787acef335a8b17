//! `sbp_revert_table`: a new plain table takes over a converted table's name, definition and rows.

use super::succession::{Maker, Succession, copy_index_uses};
use super::undo::Undo;
use super::{dependents, publications};
use crate::pg::{Lock, Name, Sql, sql};
use crate::table::catalog::constraints::{Constraint, FOREIGN_KEY};
use crate::table::catalog::indexes::Index;
use crate::table::catalog::partitions::INBOX;
use crate::table::catalog::relation::Table;
use crate::table::copying;
use crate::table::keys::{Directory, Key, OwnKey, Referrer, local_indexes, triggers};

/// The ending that the old table, its directory and their indexes get, to free their names.
const OLD: &str = "_old";

/// An index that the plain table is to have, as it was before anything was renamed.
struct IndexToTake {
    index: Index,
    /// The inbox's part of the index, if the index is partitioned.
    on_inbox: Option<Index>,
    /// The key of the directory whose local index this is.
    key: Option<KeyToTake>,
}

/// A key as the user declared it, which its local index does not tell.
struct KeyToTake {
    name: Name,
    is_initially_deferred: bool,
}

/// Replaces a converted table by a plain one with the same rows, and drops its partitions and its key directory.
pub fn replace(old: &Table, bin: &Name, maker: Maker) {
    let inbox = old.partition_of(Some(INBOX)).map_or(old.clone(), |inbox| inbox.table);
    let undo = Undo::read(&inbox);
    let directory = Directory::locked(old.oid, Lock::AccessExclusive);
    let store = directory.as_ref().map(|directory| &directory.store);
    triggers::remove(old);

    // Foreign keys point at the directory or at the table. The table's own are dropped, and made again afterwards.
    let all_referrers = store.into_iter().chain([old]).flat_map(Referrer::all_of);
    let (own_referrers, referrers): (Vec<_>, Vec<_>) =
        all_referrers.partition(|referrer| [old.oid, inbox.oid].contains(&referrer.key.table));
    let self_references: Vec<_> = own_referrers.iter().map(|referrer| OwnKey::take(&referrer.key)).collect();

    let indexes = indexes_to_take(old, &inbox, directory.as_ref().map_or(&[], |directory| &directory.keys));
    let constraints = constraints_to_take(old, &inbox);
    if let Some(store) = store {
        store.give_up_names(OLD);
    }

    let succession = Succession::begin(old, OLD, maker, copying::storage(&inbox), inbox.is_unlogged());
    let Succession { old, new } = &succession;
    copy_rows(old, new);
    for index in &indexes {
        take_index(&succession, index, bin, &undo);
    }
    succession.take_the_rest(&constraints);

    for referrer in &referrers {
        referrer.point_at(new);
    }
    for key in &self_references {
        key.add_to(new, Some(new.oid));
    }
    if let Some(store) = store {
        Table::get(store.oid).remove();
    }

    dependents::hand_over(old, new);
    publications::revert(old, new, bin, &undo);
    old.remove();
    sql!("ANALYZE {new}", new).run();
}

/// The valid indexes of the table. With shards, its unique indexes are each partition's own, and the inbox's are taken.
fn indexes_to_take(table: &Table, inbox: &Table, keys: &[Key]) -> Vec<IndexToTake> {
    let of_inbox = inbox.indexes();
    let mut indexes = table.indexes();
    indexes.extend(local_indexes(table).into_iter().filter(|index| index.table != table.oid));

    let describe = |index: Index| {
        let oid = index.relation.oid;
        let key = keys.iter().find(|key| key.has_local_index(oid)).map(|key| KeyToTake {
            name: key.name().clone(),
            is_initially_deferred: key.global.is_initially_deferred(),
        });
        let on_inbox = of_inbox.iter().find(|part| part.parent == Some(oid)).cloned();
        IndexToTake { index, on_inbox, key }
    };
    indexes.into_iter().filter(|index| index.is_valid).map(describe).collect()
}

/// The constraints of the table. With shards, its foreign keys are each partition's own, and the inbox's are taken.
fn constraints_to_take(table: &Table, inbox: &Table) -> Vec<Constraint> {
    let mut constraints = table.constraints();
    if inbox.oid != table.oid {
        constraints
            .extend(inbox.constraints().into_iter().filter(|key| key.kind == FOREIGN_KEY && key.is_own));
    }
    constraints
}

fn copy_rows(old: &Table, new: &Table) {
    let stored = old.columns().into_iter().filter(|column| !column.is_generated);
    let columns = Sql::join(stored.map(|column| column.name), ", ");
    let insert = sql!("INSERT INTO {new} ({columns}) SELECT {columns} FROM {old}", new, columns, old);
    old.owner.run_unforced(&[], || insert.run());
}

/// Gives the plain table an index, without the bin if the conversion had added that.
fn take_index(succession: &Succession, to_take: &IndexToTake, bin: &Name, undo: &Undo) {
    let Succession { old, new } = succession;
    let IndexToTake { index, on_inbox, key } = to_take;
    // The succession has freed only the names of the table's own indexes.
    if index.table != old.oid {
        index.give_up_name(OLD);
    }

    let was_widened = key.is_some() || (index.is_primary && index.ends_in(bin) && !undo.key_had_bin);
    let copy = succession.take_index(index, |copy| {
        if let Some(key) = key {
            copy.name(&key.name);
            copy.defer_initially(key.is_initially_deferred);
        }
        if was_widened {
            copy.narrow();
        }
    });

    copy_index_uses(index, new, &copy);
    if let Some(part) = on_inbox {
        copy_index_uses(part, new, &copy);
    }
}
