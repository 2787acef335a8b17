//! `sbp_convert_table`: a new partitioned table takes over a plain one, which becomes its inbox.

use super::obstacles::Keys;
use super::succession::{Maker, Succession, copy_index_uses};
use super::undo::Undo;
use super::{bin_column, dependents, publications};
use crate::pg::{Name, Sql, sql};
use crate::table::access;
use crate::table::catalog::indexes::Index;
use crate::table::catalog::partitions::INBOX;
use crate::table::catalog::relation::Table;
use crate::table::copying::copy_index;
use crate::table::keys::build::{self, Wanted};
use crate::table::keys::{OwnKey, Referrer, global_indexes};

/// An index of the old table, and the one that takes its place on the new table.
struct TakenIndex {
    original: Index,
    copy: Table,
    /// Whether the copy has the bin at the end of its key, as a unique index of a partitioned table must have it.
    is_widened: bool,
}

/// Replaces a plain table by one that is partitioned by list on `bin`, and returns the new table. `global` has the names
/// of the indexes that its directory is to have beside the keys.
pub fn replace(old: &Table, bin: &Name, keys: Keys, global: &[Name], maker: Maker) -> Table {
    let has_placed_rows = bin_column::prepare(old, bin);
    let indexes: Vec<_> = old.indexes().into_iter().filter(|index| index.is_valid).collect();
    let key_had_bin = indexes.iter().any(|index| index.is_primary && !index.is_unique_without(bin));
    let (own_referrers, referrers): (Vec<_>, Vec<_>) =
        Referrer::all_of(old).into_iter().partition(|referrer| referrer.key.table == old.oid);
    // PostgreSQL attaches no partition that its new parent references, so these are made again afterwards.
    let self_references: Vec<_> = own_referrers.iter().map(|referrer| OwnKey::take(&referrer.key)).collect();

    // The new table takes over the definition.
    let succession = Succession::begin(old, "_inbox", maker, sql!("PARTITION BY LIST ({bin})", bin), false);
    let Succession { old, new } = &succession;
    let indexes: Vec<_> = indexes.into_iter().map(|index| take_index(&succession, index, bin)).collect();
    succession.take_the_rest(&old.constraints());

    // A foreign key that includes the bin can point at the new table. Any other must wait for the key directory.
    let includes_bin = |referrer: &Referrer| referrer.targets.contains(bin);
    for referrer in &referrers {
        if includes_bin(referrer) {
            referrer.point_at(new);
        } else {
            referrer.let_go();
        }
    }
    attach_inbox(&succession, &indexes, inbox_bound(has_placed_rows));
    let directory = match keys {
        Keys::Global => create_directory(new, &indexes, global),
        Keys::PerBin => None,
    };
    if directory.is_none() && !global.is_empty() {
        global_indexes::refuse_without_directory(new)
    }
    let target_without_bin = directory.as_ref().unwrap_or(new);
    for referrer in referrers.iter().filter(|referrer| !includes_bin(referrer)) {
        referrer.point_at(target_without_bin);
    }
    for (key, referrer) in self_references.iter().zip(&own_referrers) {
        let target = if includes_bin(referrer) { new } else { target_without_bin };
        key.add_to(new, Some(target.oid));
    }

    let mut undo = Undo { key_had_bin, ..Undo::default() };
    dependents::hand_over(old, new);
    publications::convert(old, new, bin, &mut undo);

    // Passing on the access puts the mark on the inbox, in which the undo record is then stored.
    let new = Table::get(new.oid);
    access::pass_on(&new, &[]);
    undo.store(old);
    new
}

fn take_index(succession: &Succession, original: Index, bin: &Name) -> TakenIndex {
    let is_widened = original.is_unique_without(bin);
    let copy = succession.take_index(&original, |copy| {
        if is_widened {
            copy.widen(bin);
        }
    });
    TakenIndex { original, copy, is_widened }
}

/// The bound of the inbox. Rows that have bins keep them, and wait in a default partition until they are moved.
fn inbox_bound(has_placed_rows: bool) -> Sql {
    if has_placed_rows { sql!("DEFAULT") } else { sql!("FOR VALUES IN ({inbox})", inbox = INBOX) }
}

/// Makes the old table a partition of the new. That adopts its indexes, once the wider ones are built.
fn attach_inbox(succession: &Succession, indexes: &[TakenIndex], bound: Sql) {
    let Succession { old, new } = succession;
    for taken in indexes.iter().filter(|taken| taken.is_widened) {
        old.drop_index(&taken.original, false);
    }
    for index in new.indexes() {
        if indexes.iter().any(|taken| taken.is_widened && taken.copy.oid == index.relation.oid) {
            copy_index(&index, old, |_| {});
        }
    }
    new.alter(sql!("ATTACH PARTITION {old} {bound}", old, bound));

    for part in old.indexes() {
        if let Some(taken) = indexes.iter().find(|taken| Some(taken.copy.oid) == part.parent) {
            copy_index_uses(&taken.original, old, &part.relation);
            copy_index_uses(&taken.original, new, &taken.copy);
        }
    }
}

/// Makes a key directory for the keys that were widened, if there are any. Returns its table.
fn create_directory(table: &Table, indexes: &[TakenIndex], global: &[Name]) -> Option<Table> {
    let is_widened =
        |local: &Index| indexes.iter().any(|taken| taken.is_widened && taken.copy.oid == local.relation.oid);
    let mut wanted: Vec<_> = table.indexes().into_iter().filter(is_widened).map(Wanted::of).collect();
    if wanted.is_empty() {
        return None;
    }
    wanted.extend(global_indexes::named(table, global).into_iter().map(Wanted::copy_of));
    Some(build::create(table, wanted))
}
