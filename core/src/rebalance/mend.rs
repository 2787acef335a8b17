//! The moves that must be made, most urgent first.

use std::cmp::Reverse;

use super::expel::expel_all;
use super::newcomers::{free_new_leaves, join_relatives, relieve_of_new, turn_away_new};
use super::rules::{self, WithoutRoom, movable};
use super::shed::{ALL, Receivers, shed};
use super::state::{State, UNLIMITED};
use super::{order, zones};
use crate::interrupt::{Polled, sort_by_key};
use crate::{BinId, LeafId, Weight};

/// How often the bins get to use the room that the others have made since their last turn.
const MOST_TURNS: usize = 8;

/// How far mending goes.
#[derive(Clone, Copy)]
pub struct Manner {
    /// A bin that its new leaves overfill may give up placed leaves instead of them.
    pub make_room: bool,
    /// An overfull bin goes back to its capacity and no further, which spares room and budget.
    pub frugal: bool,
}

/// Places the new leaves, and sheds what is overfull or against a rule. Returns whether every new leaf
/// found a place.
pub fn mend(state: &mut State, Manner { make_room, frugal }: Manner) -> bool {
    zones::supply_zones(state);
    let overfull = overfull_bins(state);
    let mut must_give: Vec<_> = state.roster.ids().map(|bin| state.roster[bin].closed).collect();
    for &bin in &overfull {
        must_give[bin] = true;
    }

    // Where a bin must give up leaves anyway, its new ones go with their relatives. A bin that only its
    // new leaves overfill is crowded, and waits until the others have shed if it may make room for them.
    let of_new_node = join_relatives(state);
    let need_not_give = state.roster.ids().filter(|&bin| !must_give[bin]);
    let (crowded, others): (Vec<_>, Vec<_>) =
        need_not_give.partition(|&bin| make_room && state.roster.is_overfull(bin));
    for bin in others.into_iter().polled() {
        relieve_of_new(state, bin, &of_new_node);
    }

    // Units gather before shedding takes the room that they need. Under a budget, the overloads come first.
    if state.budget == UNLIMITED {
        rules::gather(state, WithoutRoom::Skip);
    }
    shed_in_turns(state, overfull, frugal);
    for bin in crowded.into_iter().polled() {
        state.cheaper_of(
            |state| relieve_of_new(state, bin, &of_new_node),
            |state| relieve(state, bin, Receivers::Any, frugal),
        );
    }
    for bin in rules::gather(state, WithoutRoom::Overfill) {
        make_way_for_units(state, bin, frugal);
    }
    order::drop_unsafe(state);

    let mut all_placed = true;
    for bin in state.roster.ids() {
        if !turn_away_new(state, bin) {
            all_placed = false;
        }
    }
    all_placed
}

/// The overfull bins, from the greatest overload to the least.
fn overfull_bins(state: &State) -> Vec<BinId> {
    let mut overfull: Vec<_> = state.roster.ids().filter(|&bin| state.roster.is_overfull(bin)).collect();
    let overload = |bin: BinId| state.roster[bin].load - state.roster[bin].size.capacity;
    sort_by_key(&mut overfull, |&bin| (Reverse(overload(bin)), bin));
    overfull
}

/// Relieves the overfull bins and expels all intruders. Among a fixed set of bins, it does so again
/// for as long as that moves anything.
fn shed_in_turns(state: &mut State, mut overfull: Vec<BinId>, frugal: bool) {
    for _ in 0..MOST_TURNS {
        let mark = state.mark();
        for &bin in overfull.iter().polled() {
            relieve_sparing_placed(state, bin, frugal);
        }
        for bin in state.roster.ids() {
            expel_all(state, bin);
        }
        overfull.retain(|&bin| state.roster.is_overfull(bin));
        if state.mark() == mark || state.roster.may_open {
            break;
        }
    }
}

/// Relieves a bin that was overfilled by gathering units in it.
fn make_way_for_units(state: &mut State, bin: BinId, frugal: bool) {
    let mark = state.mark();
    relieve(state, bin, Receivers::Any, frugal);
    // What makes way for a unit must not wait for the room that the unit leaves behind.
    if state.roster.may_open && !order::is_safe(state) {
        state.undo(mark);
        let opened = state.roster.open();
        relieve(state, bin, Receivers::Only(opened), frugal);
    }
}

/// Relieves a bin, at the expense of its new leaves unless that adds more dispersal.
fn relieve_sparing_placed(state: &mut State, bin: BinId, frugal: bool) {
    let any_leaves = |state: &mut State| relieve(state, bin, Receivers::Any, frugal);
    let mut leaves = free_new_leaves(state, bin);
    leaves.retain(|&leaf| state.roster[bin].zone == Some(state.zone(leaf)));
    if leaves.is_empty() {
        any_leaves(state);
        return;
    }

    let new_leaves_first = |state: &mut State| {
        expel_all(state, bin);
        leaves.retain(|&leaf| state.bins[leaf] == bin);
        let need = state.roster[bin].load.saturating_sub(state.roster[bin].size.limit);
        shed(state, bin, leaves, need, Receivers::Any);
        any_leaves(state)
    };
    state.cheaper_of(new_leaves_first, any_leaves);
}

/// Brings a bin back to its limit; or, if the others have no room below theirs, within its capacity.
/// Returns whether it is no longer overfull.
fn relieve(state: &mut State, bin: BinId, first_choice: Receivers, frugal: bool) -> bool {
    expel_all(state, bin);
    let size = state.roster[bin].size;
    let mut leaves = movable(state, bin);
    let mut all_must_go = false;
    if let Some(heavy) = heavy_unit_that_stays(state, bin, &leaves) {
        leaves.retain(|&leaf| state.units.unit_of(leaf) != heavy.unit);
        all_must_go = heavy.weight > size.capacity;
    }

    let goal = if frugal { size.capacity } else { size.limit };
    for (most, receivers) in [(goal, first_choice), (size.capacity, Receivers::Brimming)] {
        let need = if all_must_go { ALL } else { state.roster[bin].load.saturating_sub(most) };
        shed(state, bin, leaves.clone(), need, receivers);
        leaves.retain(|&leaf| state.bins[leaf] == bin);
    }
    !state.roster.is_overfull(bin)
}

/// A unit of which one bin has more than any bin's limit.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct HeavyUnit {
    weight: Weight,
    unit: LeafId,
}

/// A unit above the limit would be above it anywhere, so the heaviest such unit stays in its bin. It does
/// not if it is new, if only a larger bin can hold it, or if some of the bin's leaves are not `movable`.
fn heavy_unit_that_stays(state: &State, bin: BinId, movable: &[LeafId]) -> Option<HeavyUnit> {
    let entry = &state.roster[bin];
    if movable.len() != entry.members.len() {
        return None;
    }
    let largest = state.roster.largest;
    let may_stay = |weight: Weight| {
        weight > largest.limit && (weight <= entry.size.capacity || weight > largest.capacity)
    };
    state
        .atoms(movable)
        .filter(|atom| atom.iter().polled().any(|&leaf| !state.is_new(leaf)))
        .map(|atom| HeavyUnit { weight: state.weigh(atom), unit: state.units.unit_of(atom[0]) })
        .filter(|heavy| may_stay(heavy.weight))
        .max()
}
