//! Places the leaves that had no bin, without moving any that had one.

use super::expel::expel;
use super::rules;
use super::shed::{ALL, Receivers, shed};
use super::state::State;
use super::zones::intruders;
use crate::interrupt::{Polled, filled, poll};
use crate::{BinId, LeafId, Weight};

/// Puts each new leaf with the nearer of the placed leaves on either side, room or not. Returns, by
/// leaf, whether it is new and nothing under its parent is placed.
pub fn join_relatives(state: &mut State) -> Vec<bool> {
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

/// For a bin that only its new leaves overfill. Its room to grow is for the nodes that it holds
/// already, so leaves of wholly new nodes go first, and down to its limit.
pub fn make_do(state: &mut State, bin: BinId, of_new_node: &[bool]) -> bool {
    if state.roster.is_overfull(bin) {
        let mut leaves = new_leaves(state, bin, false);
        leaves.retain(|&leaf| of_new_node[leaf]);
        shed(state, bin, leaves, state.roster[bin].load - state.roster[bin].size.limit, Receivers::Any);
    }
    turn_away_new(state, bin)
}

/// A bin's new leaves: those that are free to go, or also those that a rule would keep there.
pub fn new_leaves(state: &State, bin: BinId, against_rules: bool) -> Vec<LeafId> {
    let members = state.roster[bin].members.iter().copied().polled();
    let new: Vec<_> = members.filter(|&leaf| state.is_new(leaf)).collect();
    let is_free = |unit| state.units.pin(unit).is_none() && !rules::has_placed_leaves(state, unit);
    let atoms = new.chunk_by(|&a, &b| state.units.unit_of(a) == state.units.unit_of(b)).polled();
    atoms.filter(|atom| against_rules || is_free(state.units.unit_of(atom[0]))).flatten().copied().collect()
}

/// Sends on the new leaves that a bin cannot take, and returns whether it could.
pub fn turn_away_new(state: &mut State, bin: BinId) -> bool {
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
