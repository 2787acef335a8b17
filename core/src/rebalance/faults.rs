//! What is wrong with a placement.

use super::rules::strays;
use super::state::State;
use super::zones::intruders;
use crate::interrupt::Polled;
use crate::{BinId, Weight};

/// What is still wrong after the moves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unmended {
    pub overfull_bins: usize,
    /// The weight that the overfull bins have above their capacities.
    pub overload: Weight,
    /// The leaves in bins that should be empty.
    pub undrained: usize,
    /// The weight of the undrained leaves.
    pub undrained_weight: Weight,
    /// Leaves that are not where `pin`, `keep_together` or `isolate` wants them.
    pub against_rules: usize,
}

pub fn left(state: &State) -> Unmended {
    let mut left = Unmended { against_rules: strays(state), ..Unmended::default() };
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

/// Whether a placement keeps to every capacity and rule, and has nothing in a closed bin.
pub fn is_sound(state: &State) -> bool {
    left(state) == Unmended::default()
}

/// A weight that any complete plan must move.
pub fn least_to_move(state: &State) -> Weight {
    let mut least = 0;
    for bin in state.roster.ids() {
        let intruding: Weight = intruders(state, bin).map(|leaf| state.tree.weights()[leaf]).sum();
        least += least_to_relieve(state, bin).max(intruding);
    }
    least
}

/// The weight that must leave a bin before it is no longer overfull.
fn least_to_relieve(state: &State, bin: BinId) -> Weight {
    if !state.roster.is_overfull(bin) {
        return 0;
    }
    let entry = &state.roster[bin];
    let heaviest = entry.members.iter().polled().map(|&leaf| state.tree.weights()[leaf]).max();
    match heaviest {
        // A leaf above every capacity may stay, if all the others go.
        Some(weight) if weight > state.roster.largest.capacity => entry.load - weight,
        _ => entry.load - entry.size.capacity,
    }
}

/// How far a placement is from sound, the gravest thing first. No plan is made that does not lower it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Faults {
    /// Some new leaf has no bin that can take it.
    pub unplaced: bool,
    /// The weight that is above a capacity or in a closed bin.
    weight: Weight,
    /// The leaves that are against a rule or in a closed bin.
    leaves: usize,
    /// The bins that should hold something and do not.
    empty_bins: usize,
}

impl Faults {
    pub const UNPLACED: Self = Self { unplaced: true, weight: 0, leaves: 0, empty_bins: 0 };

    /// The faults of a state in which every leaf has a place.
    pub fn of(state: &State) -> Self {
        let left = left(state);
        Self {
            unplaced: false,
            weight: left.overload + left.undrained_weight,
            leaves: left.against_rules + left.undrained,
            empty_bins: state.roster.ids().filter(|&bin| state.roster.wants_leaves(bin)).count(),
        }
    }

    pub fn any(self) -> bool {
        self != Self::default()
    }
}
