//! Places the leaves that had no bin, without moving any that had one.

use super::expel::expel_new;
use super::rules;
use super::shed::{ALL, Receivers, shed};
use super::state::{State, UNLIMITED};
use super::zones::intruders;
use crate::interrupt::{Polled, filled, poll};
use crate::{BinId, LeafId};

/// Puts each new leaf with the nearer of the placed leaves on either side, room or not. Returns, by
/// leaf, whether it is new and nothing under its parent is placed.
pub fn join_relatives(state: &mut State) -> Vec<bool> {
    let tree = state.tree;
    let mut of_new_node = filled(false, tree.leaf_count());
    // The placed leaves on either side. Where there is none, the id is past the last leaf.
    let mut before = LeafId::NONE;
    let mut after = LeafId(0);
    for leaf in tree.leaf_ids() {
        if !state.is_new(leaf) {
            before = leaf;
            continue;
        }
        while after.index() < tree.leaf_count() && (after < leaf || state.is_new(after)) {
            after = LeafId::new(after.index() + 1);
            poll();
        }

        let pinned = state.pinned_bin(state.units.unit_of(leaf));
        let bin = pinned.unwrap_or_else(|| bin_of_nearer(state, leaf, [before, after]));
        state.move_leaf(leaf, bin);

        let parent = &tree.nodes()[tree.leaf_parents()[leaf]];
        of_new_node[leaf] = !parent.holds(before) && !parent.holds(after);
    }
    of_new_node
}

/// The bin of the neighbour that suits a new leaf better: by zone, then by kinship, then by room.
fn bin_of_nearer(state: &State, leaf: LeafId, neighbours: [LeafId; 2]) -> BinId {
    let nearness = |&neighbour: &LeafId| {
        let entry = &state.roster[state.bins[neighbour]];
        let has_same_zone = entry.zone == Some(state.zone(leaf));
        // Of two ancestors of a leaf, the deeper has the higher id.
        let common_ancestor = state.ancestry.holding(state.tree.leaf_parents()[leaf], neighbour);
        let room = entry.size.capacity.saturating_sub(entry.load);
        (has_same_zone, common_ancestor, !entry.closed, room)
    };
    let existing = neighbours.into_iter().filter(|neighbour| neighbour.index() < state.tree.leaf_count());
    let nearer = existing.max_by_key(nearness).expect("some leaf is placed");
    state.bins[nearer]
}

/// Relieves a bin that only its new leaves overfill, and returns whether it could. Its room to grow is
/// for the nodes that it holds already, so leaves of wholly new nodes go first, and down to its limit.
pub fn relieve_of_new(state: &mut State, bin: BinId, of_new_node: &[bool]) -> bool {
    if state.roster.is_overfull(bin) {
        let mut leaves = free_new_leaves(state, bin);
        leaves.retain(|&leaf| of_new_node[leaf]);
        let need = state.roster[bin].load - state.roster[bin].size.limit;
        shed(state, bin, leaves, need, Receivers::Any);
    }
    turn_away_new(state, bin)
}

/// All the new leaves in a bin.
fn new_leaves(state: &State, bin: BinId) -> Vec<LeafId> {
    let members = state.roster[bin].members.iter().copied().polled();
    members.filter(|&leaf| state.is_new(leaf)).collect()
}

/// The new leaves in a bin that no rule would keep there.
pub fn free_new_leaves(state: &State, bin: BinId) -> Vec<LeafId> {
    let mut free = Vec::new();
    for atom in state.atoms(&new_leaves(state, bin)) {
        let unit = state.units.unit_of(atom[0]);
        if state.units.pin(unit).is_none() && !rules::has_placed_leaves(state, unit) {
            free.extend_from_slice(atom);
        }
    }
    free
}

/// Sends on the new leaves that a bin cannot take, and returns whether it could.
pub fn turn_away_new(state: &mut State, bin: BinId) -> bool {
    expel_new(state, bin);
    // The leaves that are free to go are first. Under a budget, those that a rule would keep here follow.
    shed_overload(state, bin, free_new_leaves);
    if state.budget == UNLIMITED {
        shed_overload(state, bin, free_new_leaves);
    } else {
        shed_overload(state, bin, new_leaves);
    }

    let members = &state.roster[bin].members;
    let is_overfilled =
        state.roster.is_overfull(bin) && members.iter().polled().any(|&leaf| state.is_new(leaf));
    !is_overfilled && !intruders(state, bin).any(|leaf| state.is_new(leaf))
}

/// Sheds what a bin has above its capacity, from among the leaves that `candidates` lists.
fn shed_overload(state: &mut State, bin: BinId, candidates: fn(&State, BinId) -> Vec<LeafId>) {
    for receivers in [Receivers::Growing, Receivers::Brimming] {
        if !state.roster.is_overfull(bin) {
            return;
        }
        let leaves = candidates(state, bin);
        let overload = state.roster[bin].load - state.roster[bin].size.capacity;
        let need = if overload > state.weigh(&leaves) { ALL } else { overload };
        shed(state, bin, leaves, need, receivers);
    }
}
