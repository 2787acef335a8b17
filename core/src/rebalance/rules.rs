//! Brings a placement into line with `pin` and `keep_together`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::state::State;
use super::tally::Tally;
use crate::interrupt::Polled;
use crate::{BinId, LeafId, Weight};

/// The leaves that a bin may give up to get lighter.
pub fn movable(state: &State, bin: BinId) -> Vec<LeafId> {
    let entry = &state.roster[bin];
    let may_go = |&leaf: &LeafId| entry.zone == Some(state.zone(leaf)) && !state.is_pinned_here(leaf);
    entry.members.iter().copied().polled().filter(may_go).collect()
}

/// A unit that a rule binds: it is pinned, or has several leaves to keep together.
pub struct BoundUnit {
    pub unit: LeafId,
    /// What the unit has in each bin.
    pub shares: BTreeMap<BinId, Tally>,
}

impl BoundUnit {
    fn new(state: &State, unit: LeafId) -> Self {
        let mut shares: BTreeMap<BinId, Tally> = BTreeMap::new();
        for leaf in state.leaves_of(unit) {
            shares.entry(state.bins[leaf]).or_default().add_leaf(state.tree.weights()[leaf]);
        }
        Self { unit, shares }
    }

    fn weight_in(&self, bin: BinId) -> Weight {
        self.shares.get(&bin).map_or(0, |share| share.weight)
    }

    /// Whether a bin has room for the rest of the unit.
    fn fits(&self, state: &State, bin: BinId) -> bool {
        let rest = state.units.tree.weights()[self.unit] - self.weight_in(bin);
        state.roster[bin].load + rest <= state.roster[bin].size.capacity
    }
}

/// The units that a rule binds, from left to right.
pub fn bound_units(state: &State) -> impl Iterator<Item = BoundUnit> {
    let units = state.units;
    let any_bound = units.tree.leaf_count() < state.tree.leaf_count() || !units.pins.is_empty();
    let to_look_at = if any_bound { units.tree.leaf_count() } else { 0 };
    let is_bound = |&unit: &LeafId| units.leaves_of(unit).len() > 1 || units.pin(unit).is_some();
    units.tree.leaf_ids().take(to_look_at).filter(is_bound).map(|unit| BoundUnit::new(state, unit))
}

/// Whether a unit has several leaves, of which some had a bin.
pub fn has_placed_leaves(state: &State, unit: LeafId) -> bool {
    let leaves = state.units.leaves_of(unit);
    // New leaves are mostly at the end, so this looks at few.
    leaves.len() > 1 && state.origins[leaves].iter().polled().any(|origin| origin.is_some())
}

/// What [`gather`] does with a unit whose bin has no room for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WithoutRoom {
    Skip,
    Overfill,
}

/// Moves each unit into one bin, as far as the budget goes, and returns the bins that this overfills.
pub fn gather(state: &mut State, without_room: WithoutRoom) -> Vec<BinId> {
    let mut overfull = Vec::new();
    let mut listed = BTreeSet::new();
    for bound in bound_units(state).collect::<Vec<_>>() {
        let Some(to) = gathering_place(state, &bound) else { continue };
        if without_room == WithoutRoom::Skip && !bound.fits(state, to) {
            continue;
        }
        for leaf in state.leaves_of(bound.unit) {
            if state.price(leaf, to) <= state.budget_left() {
                state.move_leaf(leaf, to);
            }
        }
        if state.roster.is_overfull(to) && !listed.contains(&to) {
            listed.insert(to);
            overfull.push(to);
        }
    }
    overfull
}

/// The bin to gather a unit in: its pin; else the best of the bins that hold some of it and the roomiest.
/// If that one has neither room nor any of the unit's weight, an empty bin is preferred, and may be opened.
fn gathering_place(state: &mut State, bound: &BoundUnit) -> Option<BinId> {
    if let Some(number) = state.units.pin(bound.unit) {
        return state.roster.find(number);
    }
    let weight = state.units.tree.weights()[bound.unit];
    let zone = Some(state.units.zone(bound.unit));
    let roster = &state.roster;

    let holders = bound.shares.keys().copied().filter(|&bin| !roster[bin].closed && roster[bin].zone == zone);
    let candidates = holders.chain(roster.roomiest(zone).take(1));
    let best = candidates.filter(|&bin| weight <= roster[bin].size.capacity).max_by_key(|&bin| {
        let has_all = bound.shares.len() == 1 && bound.shares.contains_key(&bin);
        (has_all, bound.fits(state, bin), bound.weight_in(bin), Reverse(bin))
    });
    if best.is_some_and(|bin| bound.fits(state, bin) || bound.weight_in(bin) > 0) {
        return best;
    }

    match state.roster.find_or_open_empty() {
        Some(empty) if weight <= state.roster[empty].size.capacity => Some(empty),
        _ => best,
    }
}

/// How many leaves are away from their pin, or from most of their unit.
pub fn strays(state: &State) -> usize {
    let mut strays = 0;
    for BoundUnit { unit, shares } in bound_units(state) {
        let in_place = if state.units.pin(unit).is_some() {
            state.pinned_bin(unit).and_then(|bin| shares.get(&bin))
        } else {
            shares.values().max_by_key(|share| share.leaves)
        };
        strays += state.units.leaves_of(unit).len() - in_place.map_or(0, |share| share.leaves);
    }
    strays
}
