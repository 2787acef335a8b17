//! Puts leaves in the bins that `bins` adds.
//!
//! An empty bin takes half of the fullest. Where loads should be even, a light one takes instead what the
//! others have above the mean, as far as that adds no more dispersal.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::order;
use super::rules::movable;
use super::shed::{Receivers, shed};
use super::state::State;
use crate::interrupt::{Polled, poll, sort_by_key};
use crate::{BinId, Weight};

/// An added bin that is short of the mean by no more than one part in this many is even enough.
const TOLERANCE: Weight = 10;
/// How many donors may have nothing suitable for one bin before it gives up.
const MOST_REFUSALS: usize = 8;

/// A bin that may give, as it was when it was listed. The fullest is the greatest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Donor {
    load: Weight,
    leaves: usize,
    bin: Reverse<BinId>,
}

impl Donor {
    fn of(state: &State, bin: BinId) -> Self {
        let entry = &state.roster[bin];
        Self { load: entry.load, leaves: entry.members.len(), bin: Reverse(bin) }
    }
}

/// Fills each bin that is too light. If the moves then have no safe order, it takes them all back.
pub fn fill(state: &mut State) {
    let light: Vec<_> = state.roster.ids().filter(|&bin| is_light(state, bin)).collect();
    if light.is_empty() {
        return;
    }
    let mark = state.mark();
    let open = state.roster.ids().filter(|&bin| !state.roster[bin].closed);
    let mut donors: BinaryHeap<_> = open.map(|bin| Donor::of(state, bin)).collect();

    for to in light.into_iter().polled() {
        let mut filling = Filling { to, donors: &mut donors, to_relist: vec![to], refusals: 0 };
        filling.run(state);
        let to_relist = filling.to_relist;
        donors.extend(to_relist.into_iter().map(|bin| Donor::of(state, bin)));
    }
    if !order::is_safe(state) {
        state.undo(mark);
    }
}

/// Whether a bin should be given leaves.
fn is_light(state: &State, bin: BinId) -> bool {
    let entry = &state.roster[bin];
    if entry.reserved && entry.members.is_empty() {
        // The bin waits for its pinned leaves.
        return false;
    }
    let is_below_mean = state.mean.is_some_and(|mean| entry.load < mean - mean / TOLERANCE);
    state.roster.wants_leaves(bin) || (is_below_mean && state.is_added(bin) && !entry.closed)
}

/// The filling of one bin.
struct Filling<'d> {
    to: BinId,
    donors: &'d mut BinaryHeap<Donor>,
    /// The bins to put back among the donors afterwards, with the loads that they then have.
    to_relist: Vec<BinId>,
    refusals: usize,
}

impl Filling<'_> {
    /// Halves a donor. Where loads should be even, it takes surpluses instead if they fill the bin further.
    fn run(&mut self, state: &mut State) {
        let mark = state.mark();
        let halved = self.halve_a_donor(state);
        let Some(mean) = state.mean else { return };

        let rise_by_halving = state.rise;
        let load_by_halving = state.roster[self.to].load;
        let halving = state.moves_since(mark);
        state.undo(mark);

        self.take_surpluses(state, halved, mean, rise_by_halving);
        if state.roster[self.to].load <= load_by_halving {
            state.undo(mark);
            state.redo(halving);
        }
    }

    /// Takes the fullest donor from the heap. Entries that are out of date are dropped on the way.
    fn next_donor(&mut self, state: &State) -> Option<BinId> {
        while let Some(donor) = self.donors.pop() {
            let Reverse(bin) = donor.bin;
            if bin != self.to && donor == Donor::of(state, bin) {
                return Some(bin);
            }
        }
        None
    }

    /// If the bin is empty or below half the mean, halves the fullest donor that can give, and returns it.
    fn halve_a_donor(&mut self, state: &mut State) -> Option<BinId> {
        let to = self.to;
        let is_too_light = |state: &State| {
            state.roster.wants_leaves(to) || state.mean.is_some_and(|mean| state.roster[to].load < mean / 2)
        };
        while is_too_light(state) && self.refusals < MOST_REFUSALS {
            poll();
            let from = self.next_donor(state)?;
            let was_empty = state.roster.wants_leaves(to);
            if halve(state, from, to) {
                self.to_relist.push(from);
                return Some(from);
            }
            // A donor that has nothing for an empty bin has nothing for any, and is not asked again.
            if !was_empty {
                self.to_relist.push(from);
                self.refusals += 1;
            }
        }
        None
    }

    /// Takes what donors have above the mean, beginning with `first`, while the rise is within `most_rise`.
    fn take_surpluses(&mut self, state: &mut State, mut first: Option<BinId>, mean: Weight, most_rise: i64) {
        while state.roster[self.to].load < mean && self.refusals < MOST_REFUSALS {
            let from = if let Some(from) = first.take() {
                from
            } else {
                let Some(from) = self.next_donor(state) else { return };
                self.to_relist.push(from);
                from
            };
            if state.roster[from].load <= mean {
                return;
            }

            let mark = state.mark();
            let need = Weight::min(state.roster[from].load - mean, mean - state.roster[self.to].load);
            let gave = give(state, from, self.to, need);
            if !gave || state.rise > most_rise {
                state.undo(mark);
                self.refusals += 1;
            }
        }
    }
}

/// Evens out two bins; or at least, if `to` is empty, gives it something. Returns whether anything moved.
fn halve(state: &mut State, from: BinId, to: BinId) -> bool {
    let difference = state.roster[from].load.saturating_sub(state.roster[to].load);
    if give(state, from, to, difference / 2) {
        return true;
    }
    if !state.roster.wants_leaves(to) {
        return false;
    }
    give_lightest(state, from, to)
}

/// Moves the lightest atom of `from`, or half of its weightless ones, if the budget allows and `from`
/// keeps something. Returns whether anything moved.
fn give_lightest(state: &mut State, from: BinId, to: BinId) -> bool {
    let leaves = movable(state, from);
    let mut atoms: Vec<_> = state.atoms(&leaves).map(|atom| (state.weigh(atom), atom)).collect();
    sort_by_key(&mut atoms, |&(weight, atom)| (weight, !state.is_new(atom[0]), Reverse(atom[0])));

    // Weightless units go by halves, so that many empty bins do not each search one large donor. Trimming
    // leaves as few as are needed.
    let weightless = atoms.partition_point(|&(weight, _)| weight == 0);
    let mut given = Vec::new();
    for (_, atom) in atoms.iter().take((weightless / 2).max(1)).polled() {
        given.extend_from_slice(atom);
    }

    let price: Weight = given.iter().polled().map(|&leaf| state.price(leaf, to)).sum();
    if given.is_empty() || given.len() >= state.roster[from].members.len() || price > state.budget_left() {
        return false;
    }
    state.move_all(given, to);
    true
}

/// Moves about `need`, and prefers leaves that are moving anyway where they do as well. Returns whether
/// that left the two bins more even; if not, nothing has moved.
fn give(state: &mut State, from: BinId, to: BinId, need: Weight) -> bool {
    let mark = state.mark();
    let load_before = state.roster[to].load;
    let is_more_even =
        |state: &State| state.roster[to].load > load_before && state.roster[from].load > load_before;
    let shed_the_rest = |state: &mut State, leaves| {
        let rest = (load_before + need).saturating_sub(state.roster[to].load);
        shed(state, from, leaves, rest, Receivers::Only(to));
    };

    let any_leaves = |state: &mut State| {
        let leaves = movable(state, from);
        shed_the_rest(state, leaves);
        is_more_even(state)
    };
    let moving_leaves_first = |state: &mut State| {
        let mut leaves = movable(state, from);
        leaves.retain(|&leaf| {
            state.origins[leaf] != from && state.units.leaves_of(state.units.unit_of(leaf)).len() == 1
        });
        shed_the_rest(state, leaves);
        any_leaves(state)
    };
    state.cheaper_of(moving_leaves_first, any_leaves);

    if !is_more_even(state) {
        state.undo(mark);
        return false;
    }
    true
}
