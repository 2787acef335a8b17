//! An order of the moves in which none pushes a bin past its capacity.

use std::collections::{BTreeMap, VecDeque};

use super::state::State;
use crate::interrupt::{Polled, poll, sort_by_key};
use crate::{BinId, LeafId, Weight};

#[derive(Default)]
pub struct Order {
    pub safe: Vec<LeafId>,
    /// Moves that wait for each other's room.
    pub stuck: Vec<LeafId>,
}

/// Orders the moves of the leaves that had a bin. New leaves only add weight, so they can come last.
pub fn order(state: &State) -> Order {
    let moves = state.journal.iter().polled().map(|&(leaf, _)| (leaf, state.origins[leaf]));
    order_of(state, moves.filter(|(_, origin)| origin.is_some()), |bin| {
        state.first_loads.get(bin.index()).copied().unwrap_or(0)
    })
}

/// Whether the moves since the journal had this length can be put in a safe order among themselves.
pub fn is_safe_since(state: &State, mark: usize) -> bool {
    let mut change: BTreeMap<BinId, i128> = BTreeMap::new();
    let mut origins: BTreeMap<LeafId, BinId> = BTreeMap::new();
    state.journal[mark..].iter().polled().for_each(|&(leaf, from)| _ = origins.entry(leaf).or_insert(from));
    for (&leaf, &from) in &origins {
        *change.entry(from).or_default() -= i128::from(state.tree.weights()[leaf]);
        *change.entry(state.bins[leaf]).or_default() += i128::from(state.tree.weights()[leaf]);
    }
    order_of(state, origins.into_iter(), |bin| (i128::from(state.roster[bin].load) - change[&bin]) as Weight)
        .stuck
        .is_empty()
}

/// Takes back the moves that have no safe order.
pub fn drop_unsafe(state: &mut State) {
    loop {
        let stuck = order(state).stuck;
        if stuck.is_empty() {
            return;
        }
        stuck.into_iter().for_each(|leaf| state.move_all([leaf], state.origins[leaf]));
    }
}

/// A bin's load, and the moves into it that are still to be made, the next one last.
struct Queue {
    load: Weight,
    waiting: Vec<(LeafId, BinId)>,
    awake: bool,
}

fn order_of(
    state: &State,
    moves: impl Iterator<Item = (LeafId, BinId)>,
    load_before: impl Fn(BinId) -> Weight,
) -> Order {
    let weights = state.tree.weights();
    let mut moves: Vec<_> = moves.filter(|&(leaf, from)| state.bins[leaf] != from).collect();
    sort_by_key(&mut moves, |&(leaf, _)| std::cmp::Reverse(leaf));
    moves.dedup();
    let mut queues: BTreeMap<BinId, Queue> = BTreeMap::new();
    for (leaf, from) in moves.into_iter().polled() {
        let queue = |bin| Queue { load: load_before(bin), waiting: Vec::new(), awake: true };
        queues.entry(from).or_insert_with(|| queue(from));
        queues.entry(state.bins[leaf]).or_insert_with(|| queue(state.bins[leaf])).waiting.push((leaf, from));
    }

    // A bin with room for all that is coming takes it in tree order, so relatives travel together.
    // The others take turns, lightest leaf first, as each move makes room for the next.
    let mut order = Order::default();
    let incoming =
        |queue: &Queue| queue.waiting.iter().polled().map(|&(leaf, _)| weights[leaf]).sum::<Weight>();
    let mut turns: VecDeque<(BinId, bool)> = VecDeque::new();
    for (&bin, queue) in &mut queues {
        let roomy = queue.load + incoming(queue) <= state.roster[bin].size.capacity;
        if !roomy {
            sort_by_key(&mut queue.waiting, |&(leaf, _)| std::cmp::Reverse((weights[leaf], leaf)));
        }
        turns.push_back((bin, roomy));
    }
    while let Some((bin, roomy)) = turns.pop_front() {
        poll();
        let capacity = state.roster[bin].size.capacity;
        let queue = queues.get_mut(&bin).expect("every bin has a queue");
        let fits = |load: Weight, weight: Weight| {
            load + weight <= capacity || (load == 0 && weight > state.roster.largest.capacity)
        };
        let Some((leaf, from)) = queue.waiting.pop_if(|(leaf, _)| fits(queue.load, weights[*leaf])) else {
            queue.awake = false;
            continue;
        };
        queue.load += weights[leaf];
        order.safe.push(leaf);
        if roomy {
            turns.push_front((bin, true))
        } else {
            turns.push_back((bin, false))
        }
        let source = queues.get_mut(&from).expect("every bin has a queue");
        source.load -= weights[leaf];
        if !std::mem::replace(&mut source.awake, true) {
            turns.push_back((from, false));
        }
    }
    order.stuck = queues.into_values().flat_map(|queue| queue.waiting).map(|(leaf, _)| leaf).collect();
    order
}
