//! Brings a placement into line with `pin`, `keep_together` and `isolate`.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::state::State;
use crate::interrupt::Polled;
use crate::units::COMMON;
use crate::{BinId, LeafId, Weight};

/// Gives each bin to the zone that is pinned to it, or else to the one that has most in it.
pub fn assign_zones(state: &mut State) {
    let shares = |state: &State, bin: BinId| {
        let mut shares: BTreeMap<u32, Weight> = BTreeMap::new();
        let counted = if state.units.zone_tops.len() > 1 { usize::MAX } else { 1 };
        for &leaf in state.roster[bin].members.iter().take(counted).polled() {
            *shares.entry(state.zone(leaf)).or_default() += state.tree.weights()[leaf];
        }
        shares
    };
    let shares: Vec<_> = state.roster.ids().map(|bin| shares(state, bin)).collect();
    for bin in state.roster.ids() {
        let zone = shares[bin].iter().max_by_key(|&(&zone, &weight)| (weight, zone)).map(|(&zone, _)| zone);
        state.roster.update(bin, |entry| entry.zone = zone);
    }
    let reserve = |state: &mut State, bin, zone| {
        state.roster.update(bin, |entry| (entry.zone, entry.reserved) = (Some(zone), true))
    };
    for (number, pinned) in state.units.pinned_bins() {
        let bin = state.roster.numbered(number);
        reserve(state, bin, pinned.zone);
    }
    if state.roster.more || state.units.zone_tops.len() == 1 {
        return;
    }

    // Among a fixed set of bins, a zone that has too few takes those that the common zone needs least.
    let mut weights: BTreeMap<u32, Weight> = BTreeMap::new();
    for leaf in state.tree.leaf_ids() {
        *weights.entry(state.zone(leaf)).or_default() +=
            state.tree.weights()[leaf].min(state.roster.largest.capacity);
    }
    for (zone, weight) in weights.into_iter().filter(|&(zone, _)| zone != COMMON) {
        let capacities = |state: &State| {
            state
                .roster
                .roomiest(Some(zone))
                .map(|bin| state.roster[bin].size.capacity)
                .reduce(Weight::saturating_add)
        };
        while capacities(state).is_none_or(|capacity| capacity < weight) {
            let candidates = state.roster.roomiest(None).chain(state.roster.roomiest(Some(COMMON)));
            let own = |bin: BinId| {
                shares.get(bin.index()).and_then(|shares| shares.get(&zone)).copied().unwrap_or(0)
            };
            let to_move = |&bin: &BinId| i128::from(state.roster[bin].load) - 2 * i128::from(own(bin));
            let Some(bin) =
                candidates.polled().filter(|&bin| !state.roster[bin].reserved).min_by_key(to_move)
            else {
                return;
            };
            reserve(state, bin, zone);
        }
    }
}

/// The units that a rule holds together, and what each has in each bin.
fn bound_units<'s>(
    state: &'s State,
) -> impl Iterator<Item = (LeafId, BTreeMap<BinId, (Weight, usize)>)> + 's {
    let units = state.units;
    let count = if units.tree.leaf_count() < state.tree.leaf_count() || !units.pins.is_empty() {
        usize::MAX
    } else {
        0
    };
    let bound = units
        .tree
        .leaf_ids()
        .take(count)
        .filter(|&unit| units.leaves_of(unit).len() > 1 || units.pin(unit).is_some());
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
    let mut overfull = Vec::new();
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
        for leaf in state.units.leaves_of(unit).map(LeafId::new).polled() {
            if state.price(leaf, to) <= state.budget_left() {
                state.move_all([leaf], to);
            }
        }
        if state.roster.is_overfull(to) && !overfull.contains(&to) {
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
