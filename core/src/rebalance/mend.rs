//! The moves that must be made, most urgent first.

use std::cmp::Reverse;

use super::expel::expel;
use super::newcomers::{join_relatives, make_do, new_leaves, turn_away_new};
use super::rules::{self, movable};
use super::shed::{ALL, Receivers, shed};
use super::state::State;
use super::{order, zones};
use crate::interrupt::{Polled, sort_by_key};
use crate::{BinId, Weight};

/// How often the bins get to use the room that the others have made since their last turn.
const MOST_TURNS: usize = 8;

#[derive(Clone, Copy)]
pub struct Manner {
    pub make_room: bool,
    /// An overfull bin goes back to its capacity and no further, which spares room and budget.
    pub frugal: bool,
}

/// Returns whether every new leaf found a place.
pub fn mend(state: &mut State, Manner { make_room, frugal }: Manner) -> bool {
    zones::supply_zones(state);
    let mut overfull: Vec<_> = state.roster.ids().filter(|&bin| state.roster.is_overfull(bin)).collect();
    let overload = |bin: BinId| state.roster[bin].load - state.roster[bin].size.capacity;
    sort_by_key(&mut overfull, |&bin| (Reverse(overload(bin)), bin));
    let mut giving: Vec<_> = state.roster.ids().map(|bin| state.roster[bin].closed).collect();
    overfull.iter().for_each(|&bin| giving[bin] = true);

    let of_new_node = join_relatives(state);
    // Where a bin must give up leaves anyway, its new ones go with their relatives.
    let (crowded, others): (Vec<_>, Vec<_>) = state
        .roster
        .ids()
        .filter(|&bin| !giving[bin])
        .partition(|&bin| make_room && state.roster.is_overfull(bin));
    others.into_iter().polled().for_each(|bin| _ = make_do(state, bin, &of_new_node));
    // Before shedding takes the room that a unit needs. Under a budget, the overloads come first.
    if state.budget == Weight::MAX {
        rules::gather(state, false);
    }
    for _ in 0..MOST_TURNS {
        let mark = state.journal.len();
        for &bin in overfull.iter().polled() {
            relieve_sparing_placed(state, bin, frugal);
        }
        for bin in state.roster.ids() {
            expel(state, bin, |_, _| true);
        }
        overfull.retain(|&bin| state.roster.is_overfull(bin));
        if state.journal.len() == mark || state.roster.more {
            break;
        }
    }
    for bin in crowded.into_iter().polled() {
        state.cheaper_of(
            |state| make_do(state, bin, &of_new_node),
            |state| {
                relieve(state, bin, Receivers::Any, frugal);
                !state.roster.is_overfull(bin)
            },
        );
    }
    for bin in rules::gather(state, true) {
        let mark = state.journal.len();
        relieve(state, bin, Receivers::Any, frugal);
        // What makes way for a unit must not wait for the room that the unit leaves behind.
        if state.roster.more && !order::order(state).stuck.is_empty() {
            state.undo(mark);
            let fresh = state.roster.open();
            relieve(state, bin, Receivers::Only(fresh), frugal);
        }
    }
    order::drop_unsafe(state);
    state.roster.ids().fold(true, |placed, bin| turn_away_new(state, bin) & placed)
}

/// Relieves a bin, at the expense of its new leaves unless that adds more dispersal.
fn relieve_sparing_placed(state: &mut State, bin: BinId, frugal: bool) {
    let any_leaves = |state: &mut State| {
        relieve(state, bin, Receivers::Any, frugal);
        !state.roster.is_overfull(bin)
    };
    let mut leaves = new_leaves(state, bin, false);
    leaves.retain(|&leaf| state.roster[bin].zone == Some(state.zone(leaf)));
    if leaves.is_empty() {
        any_leaves(state);
        return;
    }
    let new_leaves_first = |state: &mut State| {
        expel(state, bin, |_, _| true);
        leaves.retain(|&leaf| state.bins[leaf] == bin);
        let need = state.roster[bin].load.saturating_sub(state.roster[bin].size.limit);
        shed(state, bin, leaves, need, Receivers::Any);
        any_leaves(state)
    };
    state.cheaper_of(new_leaves_first, any_leaves);
}

/// Brings a bin back to its limit; or, if the others have no room below theirs, within its capacity.
fn relieve(state: &mut State, bin: BinId, first_choice: Receivers, frugal: bool) {
    expel(state, bin, |_, _| true);
    let (size, largest) = (state.roster[bin].size, state.roster.largest);
    let mut leaves = movable(state, bin);
    // A unit above the limit would be above it anywhere, so one such stays, unless it is new.
    let units = leaves.chunk_by(|&a, &b| state.units.unit_of(a) == state.units.unit_of(b));
    let at_home =
        |weight: Weight| weight > largest.limit && (weight <= size.capacity || weight > largest.capacity);
    let heavy = units
        .filter(|unit| unit.iter().polled().any(|&leaf| !state.is_new(leaf)))
        .map(|unit| (state.weigh(unit), state.units.unit_of(unit[0])))
        .filter(|unit| at_home(unit.0))
        .max();
    let heavy = heavy.filter(|_| leaves.len() == state.roster[bin].members.len());
    leaves.retain(|&leaf| heavy.is_none_or(|heavy| state.units.unit_of(leaf) != heavy.1));
    let goal = if frugal { size.capacity } else { size.limit };
    for (most, receivers) in [(goal, first_choice), (size.capacity, Receivers::Brimming)] {
        let need = if heavy.is_some_and(|heavy| heavy.0 > size.capacity) {
            ALL
        } else {
            state.roster[bin].load.saturating_sub(most)
        };
        shed(state, bin, leaves.clone(), need, receivers);
        leaves.retain(|&leaf| state.bins[leaf] == bin);
    }
}
