//! Brings a placement into line with `pin` and `keep_together`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::state::State;
use crate::interrupt::Polled;
use crate::{BinId, LeafId, Weight};

/// The leaves that a bin may give up to get lighter.
pub fn movable(state: &State, bin: BinId) -> Vec<LeafId> {
    let entry = &state.roster[bin];
    let may_go = |&leaf: &LeafId| entry.zone == Some(state.zone(leaf)) && !state.is_pinned_here(leaf);
    entry.members.iter().copied().polled().filter(may_go).collect()
}

/// The units that a rule holds together, and what each has in each bin.
pub fn bound_units<'s>(
    state: &'s State,
) -> impl Iterator<Item = (LeafId, BTreeMap<BinId, (Weight, usize)>)> + 's {
    let units = state.units;
    let any_bound = units.tree.leaf_count() < state.tree.leaf_count() || !units.pins.is_empty();
    let suspects = any_bound.then(|| units.tree.leaf_ids()).into_iter().flatten();
    let bound = suspects.filter(|&unit| units.leaves_of(unit).len() > 1 || units.pin(unit).is_some());
    bound.map(|unit| {
        let mut shares: BTreeMap<BinId, (Weight, usize)> = BTreeMap::new();
        for leaf in units.leaves_of(unit).polled() {
            let share = shares.entry(state.bins[leaf]).or_default();
            *share = (share.0 + state.tree.weights()[leaf], share.1 + 1);
        }
        (unit, shares)
    })
}

pub fn has_placed_leaves(state: &State, unit: LeafId) -> bool {
    let leaves = state.units.leaves_of(unit);
    // New leaves are mostly at the end, so this looks at few.
    leaves.len() > 1 && state.origins[leaves].iter().polled().any(|origin| origin.is_some())
}

/// Moves each unit into one bin, as far as the budget goes, and returns the bins that this overfills.
/// Unless it `may_overfill`, it passes over the units that find no room.
pub fn gather(state: &mut State, may_overfill: bool) -> Vec<BinId> {
    let (mut overfull, mut listed) = (Vec::new(), BTreeSet::new());
    for (unit, shares) in bound_units(state).collect::<Vec<_>>() {
        let (weight, zone) = (state.units.tree.weights()[unit], state.units.zone(unit));
        let holders = shares
            .keys()
            .copied()
            .filter(|&bin| !state.roster[bin].closed && state.roster[bin].zone == Some(zone));
        let has = |bin: BinId| shares.get(&bin).map_or(0, |share| share.0);
        let fits = |bin: BinId| could_join(state, bin, weight - has(bin));
        let could_hold = holders
            .chain(state.roster.roomiest(Some(zone)).take(1))
            .filter(|&bin| weight <= state.roster[bin].size.capacity);
        let best = could_hold.max_by_key(|&bin| {
            (shares.len() == 1 && shares.contains_key(&bin), fits(bin), has(bin), Reverse(bin))
        });
        let to = match state.units.pin(unit) {
            Some(number) => state.roster.find(number),
            None if best.is_some_and(|bin| fits(bin) || has(bin) > 0) => best,
            None => {
                state.roster.an_empty_bin().filter(|&bin| weight <= state.roster[bin].size.capacity).or(best)
            }
        };
        let Some(to) = to.filter(|&to| may_overfill || could_join(state, to, weight - has(to))) else {
            continue;
        };
        for leaf in state.leaves_of(unit) {
            if state.price(leaf, to) <= state.budget_left() {
                state.move_all([leaf], to);
            }
        }
        if state.roster.is_overfull(to) && listed.insert(to) {
            overfull.push(to);
        }
    }
    overfull
}

fn could_join(state: &State, bin: BinId, weight: Weight) -> bool {
    state.roster[bin].load + weight <= state.roster[bin].size.capacity
}

/// The leaves that are away from their pin, or from most of their unit.
pub fn strays(state: &State) -> usize {
    let away = |(unit, shares): (LeafId, BTreeMap<BinId, (Weight, usize)>)| {
        let pinned = state.units.pin(unit).map(|number| state.roster.find(number));
        let at_home = shares.iter().filter(|(bin, _)| pinned.is_none_or(|pinned| pinned == Some(**bin)));
        state.units.leaves_of(unit).len() - at_home.map(|(_, share)| share.1).max().unwrap_or(0)
    };
    bound_units(state).map(away).sum()
}
