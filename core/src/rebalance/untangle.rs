//! Searches for a safe order of moves that get stuck when the lightest always goes first.
//!
//! Depth first, over the sets of moves made. It is exact up to about eight moves that compete for room,
//! and gives up after a fixed number of sets.

use std::collections::{BTreeMap, BTreeSet};

use super::state::State;
use crate::interrupt::{Polled, poll};
use crate::{BinId, LeafId, Weight};

const MOST_SETS: usize = 256;

/// One bit for each move that competes for room.
type Made = u32;

/// `moves` are leaves and the bins that they come from, last leaf first.
pub fn untangle(
    state: &State,
    moves: &[(LeafId, BinId)],
    load_before: impl Fn(BinId) -> Weight,
) -> Option<Vec<LeafId>> {
    let weights = state.tree.weights();
    // Each bin's load, and the weight that is still to come.
    let mut bins: BTreeMap<BinId, (Weight, Weight)> = BTreeMap::new();
    for &(leaf, from) in moves.iter().polled() {
        bins.entry(from).or_insert((load_before(from), 0));
        bins.entry(state.bins[leaf]).or_insert((load_before(state.bins[leaf]), 0)).1 += weights[leaf];
    }
    let is_roomy = |bin: BinId, (load, coming)| load + coming <= state.roster[bin].size.capacity;
    let (easy, tight): (Vec<_>, Vec<_>) = moves
        .iter()
        .rev()
        .polled()
        .partition(|&&(leaf, _)| is_roomy(state.bins[leaf], bins[&state.bins[leaf]]));
    if tight.len() > Made::BITS as usize {
        return None;
    }
    for &(leaf, from) in easy.iter().polled() {
        bins.entry(from).and_modify(|bin| bin.0 -= weights[leaf]);
    }
    let after = |made: Made, bin: BinId| {
        let made = tight.iter().enumerate().filter(|(at, _)| made >> at & 1 == 1);
        made.fold(bins[&bin], |(load, coming), (_, &(leaf, from))| match weights[leaf] {
            weight if from == bin => (load - weight, coming),
            weight if state.bins[leaf] == bin => (load + weight, coming - weight),
            _ => (load, coming),
        })
    };

    let (mut seen, mut stack) = (BTreeSet::new(), vec![(0, Vec::new())]);
    while let Some((made, path)) = stack.pop().filter(|_| seen.len() <= MOST_SETS) {
        poll();
        if path.len() == tight.len() {
            return Some(easy.iter().polled().map(|step| step.0).chain(path).collect());
        }
        let mut choices = Vec::new();
        for (at, &(leaf, _)) in tight.iter().enumerate().filter(|(at, _)| made >> at & 1 == 0) {
            let (to, now) = (state.bins[leaf], after(made, state.bins[leaf]));
            if is_roomy(to, now) {
                // It takes no room that another move needs, so there is nothing to choose.
                choices = vec![at];
                break;
            } else if state.roster.admits(to, now.0, weights[leaf]) {
                choices.push(at);
            }
        }
        for at in choices.into_iter().filter(|at| seen.insert(made | 1 << at)) {
            stack.push((made | 1 << at, [&path[..], &[tight[at].0]].concat()));
        }
    }
    None
}
