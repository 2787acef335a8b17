//! An order of the moves in which none pushes a bin past its capacity.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::state::State;
use super::untangle::untangle;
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
    let order = order_among(state, state.journal.iter().polled().map(|&(leaf, _)| leaf));
    if order.stuck.is_empty() { order } else { as_made(state).unwrap_or(order) }
}

/// All the leaves that move, in a safe order.
pub fn complete(state: &State) -> Vec<LeafId> {
    let Order { safe: mut leaves, stuck } = order(state);
    debug_assert!(stuck.is_empty());
    leaves.extend(state.tree.leaf_ids().filter(|&leaf| state.is_new(leaf)));
    leaves
}

/// The order in which the leaves first left their bins, if it is safe.
fn as_made(state: &State) -> Option<Order> {
    let (mut loads, mut made, mut order) = (BTreeMap::new(), BTreeSet::new(), Order::default());
    for &(leaf, _) in state.journal.iter().polled() {
        let (from, to, weight) = (state.origins[leaf], state.bins[leaf], state.tree.weights()[leaf]);
        if from.is_some() && from != to && made.insert(leaf) {
            let load = loads.entry(to).or_insert(state.first_load(to));
            if !state.roster.admits(to, *load, weight) {
                return None;
            }
            *load += weight;
            *loads.entry(from).or_insert(state.first_load(from)) -= weight;
            order.safe.push(leaf);
        }
    }
    Some(order)
}

/// Like [`order`], given leaves among which are all that have moved.
pub fn order_among(state: &State, leaves: impl Iterator<Item = LeafId>) -> Order {
    let moves = leaves.map(|leaf| (leaf, state.origins[leaf])).filter(|(_, origin)| origin.is_some());
    order_of(state, moves, |bin| state.first_load(bin))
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
    for &(leaf, from) in moves.iter().polled() {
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
        let queue = queues.get_mut(&bin).expect("every bin has a queue");
        let Some((leaf, from)) =
            queue.waiting.pop_if(|(leaf, _)| state.roster.admits(bin, queue.load, weights[*leaf]))
        else {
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
    if !order.stuck.is_empty()
        && let Some(safe) = untangle(state, &moves, load_before)
    {
        return Order { safe, stuck: Vec::new() };
    }
    order
}
