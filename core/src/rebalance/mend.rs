//! The moves that must be made, most urgent first.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::shed::{ALL, Receivers, shed};
use super::state::State;
use super::{Left, order, rules};
use crate::interrupt::{Polled, filled, poll, sort_by_key};
use crate::{BinId, LeafId, Weight};

/// Returns whether every new leaf found a place.
pub fn mend(state: &mut State, make_room: bool) -> bool {
    rules::assign_zones(state);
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
    for bin in overfull.into_iter().polled() {
        relieve(state, bin, Receivers::Any);
    }
    for bin in state.roster.ids() {
        expel(state, bin, |_, _| true);
    }
    for bin in crowded.into_iter().polled() {
        cheaper_of(
            state,
            |state| make_do(state, bin, &of_new_node),
            |state| {
                relieve(state, bin, Receivers::Any);
                !state.roster.is_overfull(bin)
            },
        );
    }
    for bin in rules::gather(state, true) {
        let mark = state.journal.len();
        relieve(state, bin, Receivers::Any);
        // What makes way for a unit must not wait for the room that the unit leaves behind.
        if state.roster.more && !order::order(state).stuck.is_empty() {
            state.undo(mark);
            let fresh = state.roster.open();
            relieve(state, bin, Receivers::Only(fresh));
        }
    }
    if state.roster.none_empty {
        use_empty_bins(state);
    }
    order::drop_unsafe(state);
    state.roster.ids().fold(true, |placed, bin| turn_away_new(state, bin) & placed)
}

/// Puts each new leaf with the nearer of the placed leaves on either side, room or not. Returns, by
/// leaf, whether it is new and nothing under its parent is placed.
fn join_relatives(state: &mut State) -> Vec<bool> {
    let tree = state.tree;
    let mut of_new_node = filled(false, tree.leaf_count());
    let (mut before, mut after) = (LeafId::NONE, LeafId(0));
    for leaf in tree.leaf_ids() {
        if !state.is_new(leaf) {
            before = leaf;
            continue;
        }
        while after.index() < tree.leaf_count() && (after < leaf || state.is_new(after)) {
            after.0 += 1;
            poll();
        }
        let nearness = |&other: &LeafId| {
            let entry = &state.roster[state.bins[other]];
            let depth = state.ancestry.holding(tree.leaf_parents()[leaf], other);
            (
                entry.zone == Some(state.zone(leaf)),
                depth,
                !entry.closed,
                entry.size.capacity.saturating_sub(entry.load),
            )
        };
        let relative = [before, after]
            .into_iter()
            .filter(|other| other.index() < tree.leaf_count())
            .max_by_key(nearness);
        let pinned = state.units.pin(state.units.unit_of(leaf)).and_then(|number| state.roster.find(number));
        let bin = pinned.or(relative.map(|other| state.bins[other])).expect("some leaf is placed");
        state.move_all([leaf], bin);
        of_new_node[leaf] =
            ![before, after].iter().any(|&other| tree.nodes()[tree.leaf_parents()[leaf]].holds(other));
    }
    of_new_node
}

/// Sheds the chosen leaves that have no business in this bin: all if it is closed, else those of other zones.
fn expel(state: &mut State, bin: BinId, chosen: fn(&State, LeafId) -> bool) {
    let mut by_zone: BTreeMap<u32, Vec<LeafId>> = BTreeMap::new();
    intruders(state, bin)
        .filter(|&leaf| chosen(state, leaf))
        .for_each(|leaf| by_zone.entry(state.zone(leaf)).or_default().push(leaf));
    for mut leaves in by_zone.into_values() {
        for receivers in [Receivers::Any, Receivers::Brimming] {
            shed(state, bin, leaves.clone(), ALL, receivers);
            leaves.retain(|&leaf| state.bins[leaf] == bin);
        }
    }
}

fn intruders(state: &State, bin: BinId) -> impl Iterator<Item = LeafId> {
    let entry = &state.roster[bin];
    let possible = if entry.closed || state.units.zone_tops.len() > 1 { usize::MAX } else { 0 };
    entry
        .members
        .iter()
        .copied()
        .take(possible)
        .polled()
        .filter(|&leaf| entry.closed || entry.zone != Some(state.zone(leaf)))
}

/// The leaves that a bin may give up to get lighter.
pub fn movable(state: &State, bin: BinId) -> Vec<LeafId> {
    let entry = &state.roster[bin];
    let may_go = |&leaf: &LeafId| entry.zone == Some(state.zone(leaf)) && !state.is_pinned_here(leaf);
    entry.members.iter().copied().polled().filter(may_go).collect()
}

/// Brings a bin back to its limit; or, if the others have no room below theirs, within its capacity.
fn relieve(state: &mut State, bin: BinId, first_choice: Receivers) {
    expel(state, bin, |_, _| true);
    let (size, largest) = (state.roster[bin].size, state.roster.largest);
    let mut leaves = movable(state, bin);
    // A unit above the limit would be above it anywhere, so one such stays.
    let units = leaves.chunk_by(|&a, &b| state.units.unit_of(a) == state.units.unit_of(b));
    let at_home =
        |weight: Weight| weight > largest.limit && (weight <= size.capacity || weight > largest.capacity);
    let heavy = units
        .map(|unit| (state.weigh(unit), state.units.unit_of(unit[0])))
        .filter(|unit| at_home(unit.0))
        .max();
    let heavy = heavy.filter(|_| leaves.len() == state.roster[bin].members.len());
    leaves.retain(|&leaf| heavy.is_none_or(|heavy| state.units.unit_of(leaf) != heavy.1));
    for (most, receivers) in [(size.limit, first_choice), (size.capacity, Receivers::Brimming)] {
        let need = if heavy.is_some_and(|heavy| heavy.0 > size.capacity) {
            ALL
        } else {
            state.roster[bin].load.saturating_sub(most)
        };
        shed(state, bin, leaves.clone(), need, receivers);
        leaves.retain(|&leaf| state.bins[leaf] == bin);
    }
}

/// Does `first` or `second`, which say whether they worked: whichever adds less dispersal, `first` on a tie.
fn cheaper_of(
    state: &mut State,
    first: impl FnOnce(&mut State) -> bool,
    second: impl FnOnce(&mut State) -> bool,
) {
    let mark = state.journal.len();
    let (worked, rise, moves) = (first(state), state.rise, state.moves_since(mark));
    state.undo(mark);
    if !second(state) || (worked && rise <= state.rise) {
        state.undo(mark);
        state.redo(moves);
    }
}

/// For a bin that only its new leaves overfill. Its room to grow is for the nodes that it holds
/// already, so leaves of wholly new nodes go first, and down to its limit.
fn make_do(state: &mut State, bin: BinId, of_new_node: &[bool]) -> bool {
    if state.roster.is_overfull(bin) {
        let mut leaves = new_leaves(state, bin, false);
        leaves.retain(|&leaf| of_new_node[leaf]);
        shed(state, bin, leaves, state.roster[bin].load - state.roster[bin].size.limit, Receivers::Any);
    }
    turn_away_new(state, bin)
}

/// A bin's new leaves: those that are free to go, or also those that a rule would keep there.
fn new_leaves(state: &State, bin: BinId, against_rules: bool) -> Vec<LeafId> {
    let is_free = |leaf| {
        let unit = state.units.unit_of(leaf);
        state.units.pin(unit).is_none() && !rules::has_placed_leaves(state, unit)
    };
    let members = state.roster[bin].members.iter().copied().polled();
    members.filter(|&leaf| state.is_new(leaf) && (against_rules || is_free(leaf))).collect()
}

/// Sends on the new leaves that a bin cannot take, and returns whether it could.
fn turn_away_new(state: &mut State, bin: BinId) -> bool {
    let is_new = |state: &State, leaf| state.is_new(leaf);
    expel(state, bin, is_new);
    // First those that are free to go, then those that a rule would keep here.
    for (receivers, against_rules) in [
        (Receivers::Growing, false),
        (Receivers::Brimming, false),
        (Receivers::Growing, true),
        (Receivers::Brimming, true),
    ] {
        if state.roster.is_overfull(bin) {
            let entry = &state.roster[bin];
            let leaves = new_leaves(state, bin, against_rules && state.budget < Weight::MAX);
            let over = entry.load - entry.size.capacity;
            let need = if over > state.weigh(&leaves) { ALL } else { over };
            shed(state, bin, leaves, need, receivers);
        }
    }
    let entry = &state.roster[bin];
    let overfilled =
        state.roster.is_overfull(bin) && entry.members.iter().polled().any(|&leaf| state.is_new(leaf));
    !overfilled && !intruders(state, bin).any(|leaf| state.is_new(leaf))
}

/// Each empty bin takes half of the fullest one that can spare anything.
fn use_empty_bins(state: &mut State) {
    let empty: Vec<_> = state.roster.roomiest(None).collect();
    if empty.is_empty() {
        return;
    }
    let mut donors: std::collections::BinaryHeap<_> =
        state.roster.ids().map(|bin| (state.roster[bin].load, Reverse(bin))).collect();
    for to in empty.into_iter().polled() {
        while let Some((load, Reverse(from))) = donors.pop() {
            let leaves = movable(state, from);
            let Some(&last) = leaves.last() else { continue };
            let mark = state.journal.len();
            shed(state, from, leaves.clone(), load / 2, Receivers::Only(to));
            if state.roster[from].members.is_empty() || state.journal.len() == mark {
                state.undo(mark);
                let unit: Vec<_> =
                    state.share(from, state.units.leaves_of(state.units.unit_of(last))).collect();
                if unit.len() == state.roster[from].members.len() || state.weigh(&unit) > state.budget_left()
                {
                    continue;
                }
                state.move_all(unit, to);
            }
            donors.extend([from, to].map(|bin| (state.roster[bin].load, Reverse(bin))));
            break;
        }
    }
}

pub fn left(state: &State) -> Left {
    let mut left = Left { against_rules: rules::strays(state), ..Left::default() };
    for bin in state.roster.ids() {
        let entry = &state.roster[bin];
        if entry.closed {
            left.undrained += entry.members.len();
            left.undrained_weight += entry.load;
            continue;
        }
        left.against_rules += intruders(state, bin).count();
        if state.roster.is_overfull(bin) {
            left.overfull_bins += 1;
            left.overload += entry.load - entry.size.capacity;
        }
    }
    left
}
