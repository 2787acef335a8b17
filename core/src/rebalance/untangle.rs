//! Searches for a safe order of moves that get stuck when the lightest always goes first.
//!
//! The search is depth first, over the sets of moves made. It is exact up to about eight moves that compete
//! for room, and gives up after a fixed number of sets.

use std::collections::{BTreeMap, BTreeSet};

use super::moves::Departure;
use super::state::State;
use crate::interrupt::{Polled, poll};
use crate::{BinId, LeafId, Weight};

const MOST_SETS: usize = 256;

/// A set of the moves that compete for room, with one bit for each.
type MoveSet = u32;

fn contains(set: MoveSet, index: usize) -> bool {
    set & (1 << index) != 0
}

/// A bin's load, and the weight that is still to come to it.
#[derive(Clone, Copy)]
struct Level {
    load: Weight,
    coming: Weight,
}

impl Level {
    /// Whether the bin has room for all that is coming, even if nothing leaves it.
    fn is_roomy(self, state: &State, bin: BinId) -> bool {
        self.load + self.coming <= state.roster[bin].size.capacity
    }
}

/// A safe order of `moves`, which have the last leaf first, if one is found.
pub fn untangle(
    state: &State,
    moves: &[Departure],
    load_before: impl Fn(BinId) -> Weight,
) -> Option<Vec<LeafId>> {
    let weights = state.tree.weights();
    let first_level = |&bin: &BinId| Level { load: load_before(bin), coming: 0 };
    let mut levels = BTreeMap::new();
    for &Departure { leaf, from } in moves.iter().polled() {
        levels.entry(from).or_insert_with_key(first_level);
        levels.entry(state.bins[leaf]).or_insert_with_key(first_level).coming += weights[leaf];
    }

    // The moves into roomy bins are made first. Only the others compete for room.
    let (easy, competing): (Vec<Departure>, Vec<Departure>) =
        moves.iter().rev().polled().partition(|departure| {
            let to = state.bins[departure.leaf];
            levels[&to].is_roomy(state, to)
        });
    if competing.len() > MoveSet::BITS as usize {
        return None;
    }
    for &Departure { leaf, from } in easy.iter().polled() {
        levels.get_mut(&from).expect("every bin has a level").load -= weights[leaf];
    }

    let rest = Tangle { state, moves: competing, levels }.search()?;
    Some(easy.iter().polled().map(|departure| departure.leaf).chain(rest).collect())
}

/// The moves that compete for room, and the levels of the bins before any of them is made.
struct Tangle<'s, 'a> {
    state: &'s State<'a>,
    moves: Vec<Departure>,
    levels: BTreeMap<BinId, Level>,
}

impl Tangle<'_, '_> {
    fn search(&self) -> Option<Vec<LeafId>> {
        let mut seen = BTreeSet::new();
        let mut stack: Vec<(MoveSet, Vec<LeafId>)> = vec![(0, Vec::new())];
        while seen.len() <= MOST_SETS {
            poll();
            let (made, path) = stack.pop()?;
            if path.len() == self.moves.len() {
                return Some(path);
            }
            for index in self.choices_after(made) {
                let next = made | (1 << index);
                if seen.insert(next) {
                    stack.push((next, [&path[..], &[self.moves[index].leaf]].concat()));
                }
            }
        }
        None
    }

    /// The indexes of the moves that are worth trying once those in `made` are made.
    fn choices_after(&self, made: MoveSet) -> Vec<usize> {
        let state = self.state;
        let mut choices = Vec::new();
        for (index, &Departure { leaf, .. }) in self.moves.iter().enumerate() {
            if contains(made, index) {
                continue;
            }
            let to = state.bins[leaf];
            let level = self.level_after(made, to);
            if level.is_roomy(state, to) {
                // This move takes no room that another needs, so there is nothing to choose.
                return vec![index];
            }
            if state.roster.admits(to, level.load, state.tree.weights()[leaf]) {
                choices.push(index);
            }
        }
        choices
    }

    fn level_after(&self, made: MoveSet, bin: BinId) -> Level {
        let mut level = self.levels[&bin];
        for (index, &Departure { leaf, from }) in self.moves.iter().enumerate() {
            if !contains(made, index) {
                continue;
            }
            let weight = self.state.tree.weights()[leaf];
            if from == bin {
                level.load -= weight;
            } else if self.state.bins[leaf] == bin {
                level.load += weight;
                level.coming -= weight;
            }
        }
        level
    }
}
