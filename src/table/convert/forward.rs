//! Replaces a plain table by a partitioned one.

use super::obstacles::Keys;
use super::succession::{self, Maker, Succession};
use super::undo::Undo;
use super::{bin_column, dependents, publications};
use crate::pg::{self, Name, sql};
use crate::table::access;
use crate::table::catalog::indexes::Index;
use crate::table::catalog::partitions::INBOX;
use crate::table::catalog::relation::Table;
use crate::table::keys::build::{self, Wanted};
use crate::table::keys::{OwnKey, Referrer};
use crate::table::marks::FOLLOWED;

/// Returns the new table.
pub fn replace(old: &Table, bin: &Name, keys: Keys, maker: Maker) -> Table {
    // Rows that have bins keep them, and wait in a default partition for the first run.
    let bound = match bin_column::prepare(old, bin) {
        true => sql!("DEFAULT"),
        false => sql!("FOR VALUES IN ({inbox})", inbox = INBOX),
    };
    let is_narrow = |index: &Index| index.is_unique && !index.key_names().contains(&Some(bin.clone()));
    let indexes: Vec<_> = old.indexes().into_iter().filter(|index| index.is_valid).collect();
    let mut undo =
        Undo { key_had_bin: indexes.iter().any(|it| it.is_primary && !is_narrow(it)), ..Undo::default() };
    let (own_referrers, referrers): (Vec<_>, Vec<_>) =
        Referrer::all_of(old).into_iter().partition(|referrer| referrer.key.table == old.oid);
    // PostgreSQL attaches no partition that its new parent references, so these are made again afterwards.
    let self_references: Vec<_> = own_referrers.iter().map(|referrer| OwnKey::take(&referrer.key)).collect();

    let succession = Succession::begin(old, "_inbox", maker, sql!("PARTITION BY LIST ({bin})", bin), false);
    let (old, new) = (&succession.old, &succession.new);
    let take =
        |index: &Index| succession.take_index(index, |copy| _ = is_narrow(index).then(|| copy.widen(bin)));
    let copies: Vec<_> = indexes.iter().map(take).collect();
    succession.take_the_rest(&old.constraints());

    for referrer in &referrers {
        if referrer.targets.contains(bin) {
            referrer.point_at(new);
        } else {
            referrer.let_go();
        }
    }

    // Attaching adopts the indexes that match, and builds the wider ones.
    indexes.iter().filter(|index| is_narrow(index)).for_each(|index| old.drop_index(index, false));
    new.alter(sql!("ATTACH PARTITION {old} {bound}", old, bound));
    for part in old.indexes() {
        let Some(at) = copies.iter().position(|copy| Some(copy.oid) == part.parent) else { continue };
        succession::mark_like(&indexes[at], old, &part.relation);
        succession::mark_like(&indexes[at], new, &copies[at]);
    }
    let is_global = |local: &Index| {
        indexes.iter().zip(&copies).any(|it| it.1.oid == local.relation.oid && is_narrow(it.0))
    };
    let wanted: Vec<_> = new.indexes().into_iter().filter(is_global).map(Wanted::of).collect();
    let directory = (keys == Keys::Global && !wanted.is_empty()).then(|| build::create(new, wanted));
    let target_of =
        |referrer: &Referrer| directory.as_ref().filter(|_| !referrer.targets.contains(bin)).unwrap_or(new);
    for referrer in referrers.iter().filter(|referrer| !referrer.targets.contains(bin)) {
        referrer.point_at(target_of(referrer));
    }
    for (key, referrer) in self_references.iter().zip(&own_referrers) {
        key.add_to(new, Some(target_of(referrer).oid));
    }
    dependents::hand_over(old, new);
    publications::convert(old, new, bin, &mut undo);

    let new = Table::get(new.oid);
    access::pass_on(&new, &[]);
    for mark in old.triggers().iter().filter(|trigger| trigger.name.text == FOLLOWED) {
        pg::copy::set_argument(mark.oid, &serde_json::to_string(&undo).expect("it is JSON"));
    }
    new
}
