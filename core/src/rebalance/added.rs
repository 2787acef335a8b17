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

/// A bin that may give, with its load and its number of leaves when it was listed.
type Donor = (Weight, usize, Reverse<BinId>);
type Donors = BinaryHeap<Donor>;

fn donor(state: &State, bin: BinId) -> Donor {
    (state.roster[bin].load, state.roster[bin].members.len(), Reverse(bin))
}

pub fn fill(state: &mut State) {
    let is_light = |state: &State, bin: BinId| {
        let even = state.mean.filter(|_| state.is_added(bin) && !state.roster[bin].closed);
        // An empty bin that is reserved waits for its pinned leaves.
        !(state.roster[bin].reserved && state.roster[bin].members.is_empty())
            && (state.roster.wants_leaves(bin)
                || even.is_some_and(|mean| state.roster[bin].load < mean - mean / TOLERANCE))
    };
    let light: Vec<_> = state.roster.ids().filter(|&bin| is_light(state, bin)).collect();
    if light.is_empty() {
        return;
    }
    let mark = state.journal.len();
    let open = state.roster.ids().filter(|&bin| !state.roster[bin].closed);
    let mut donors: Donors = open.map(|bin| donor(state, bin)).collect();
    for to in light.into_iter().polled() {
        let mut asked = vec![to];
        fill_one(state, to, &mut donors, &mut asked);
        donors.extend(asked.into_iter().map(|bin| donor(state, bin)));
    }
    if !order::order(state).stuck.is_empty() {
        state.undo(mark);
    }
}

/// The donors that it takes from the heap, and that may be asked again, go in `asked`.
fn fill_one(state: &mut State, to: BinId, donors: &mut Donors, asked: &mut Vec<BinId>) {
    let (mark, mut halved) = (state.journal.len(), None);
    let next_donor = |state: &State, donors: &mut Donors| {
        let mut entries = std::iter::from_fn(|| donors.pop());
        entries.find(|&entry| entry.2.0 != to && entry == donor(state, entry.2.0)).map(|entry| entry.2.0)
    };
    let is_too_light = |state: &State| {
        state.roster.wants_leaves(to) || state.mean.is_some_and(|mean| state.roster[to].load < mean / 2)
    };
    let mut refusals = 0;
    while is_too_light(state) && refusals < MOST_REFUSALS {
        poll();
        let Some(from) = next_donor(state, donors) else { break };
        let was_empty = state.roster.wants_leaves(to);
        if halve(state, from, to) {
            asked.push(from);
            halved = Some(from);
            break;
        } else if !was_empty {
            // One that has nothing for an empty bin has nothing for any.
            asked.push(from);
            refusals += 1;
        }
    }
    let Some(mean) = state.mean else { return };

    let (rise, load, moves) = (state.rise, state.roster[to].load, state.moves_since(mark));
    state.undo(mark);
    while state.roster[to].load < mean && refusals < MOST_REFUSALS {
        let from = halved.take().or_else(|| next_donor(state, donors).inspect(|&from| asked.push(from)));
        let Some(from) = from.filter(|&from| state.roster[from].load > mean) else { break };
        let (before, need) =
            (state.journal.len(), (state.roster[from].load - mean).min(mean - state.roster[to].load));
        if !give(state, from, to, need) || state.rise > rise {
            state.undo(before);
            refusals += 1;
        }
    }
    if state.roster[to].load <= load {
        state.undo(mark);
        state.redo(moves);
    }
}

/// Evens out two bins; or at least, if `to` is empty, gives it something. Returns whether anything moved.
fn halve(state: &mut State, from: BinId, to: BinId) -> bool {
    if give(state, from, to, state.roster[from].load.saturating_sub(state.roster[to].load) / 2) {
        return true;
    } else if !state.roster.wants_leaves(to) {
        return false;
    }
    let leaves = movable(state, from);
    let atoms = leaves.chunk_by(|&a, &b| state.units.unit_of(a) == state.units.unit_of(b));
    let mut atoms: Vec<_> = atoms.polled().map(|atom| (state.weigh(atom), atom)).collect();
    sort_by_key(&mut atoms, |&(weight, atom)| (weight, !state.is_new(atom[0]), Reverse(atom[0])));
    // Weightless units go by halves, so that many empty bins do not each search one large donor. Trimming
    // leaves as few as are needed.
    let count = (atoms.partition_point(|atom| atom.0 == 0) / 2).max(1);
    let given: Vec<_> = atoms.iter().take(count).polled().flat_map(|atom| atom.1).copied().collect();
    let price: Weight = given.iter().polled().map(|&leaf| state.price(leaf, to)).sum();
    let possible =
        (1..state.roster[from].members.len()).contains(&given.len()) && price <= state.budget_left();
    if possible {
        state.move_all(given, to);
    }
    possible
}

/// Moves about `need`, of leaves that are moving anyway where they do as well. Returns whether that left
/// the two bins more even; if not, nothing has moved.
fn give(state: &mut State, from: BinId, to: BinId, need: Weight) -> bool {
    let (mark, load) = (state.journal.len(), state.roster[to].load);
    let shed_some = |state: &mut State, only_moving: bool| {
        let mut leaves = movable(state, from);
        leaves.retain(|&leaf| {
            !only_moving
                || (state.origins[leaf] != from
                    && state.units.leaves_of(state.units.unit_of(leaf)).len() == 1)
        });
        let need = (load + need).saturating_sub(state.roster[to].load);
        shed(state, from, leaves, need, Receivers::Only(to));
        state.roster[to].load > load && state.roster[from].load > load
    };
    state.cheaper_of(
        |state| {
            shed_some(state, true);
            shed_some(state, false)
        },
        |state| shed_some(state, false),
    );
    let evener = state.roster[to].load > load && state.roster[from].load > load;
    if !evener {
        state.undo(mark);
    }
    evener
}
