//! An order of the moves in which none pushes a bin past its capacity. Such an order is *safe*.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::moves::Departure;
use super::state::State;
use super::untangle::untangle;
use crate::interrupt::{Polled, poll, sort_by_key};
use crate::{BinId, LeafId, Weight};

pub struct Order {
    /// The leaves that can move, in the order in which they can.
    pub safe: Vec<LeafId>,
    /// The leaves whose moves wait for each other's room.
    pub stuck: Vec<LeafId>,
}

/// Orders the moves of the leaves that had a bin. New leaves only add weight, so they can come last.
pub fn order(state: &State) -> Order {
    let order = order_among(state, state.journaled_leaves());
    if !order.stuck.is_empty()
        && let Some(safe) = as_made(state)
    {
        return Order { safe, stuck: Vec::new() };
    }
    order
}

/// Whether a safe order is found for all the moves.
pub fn is_safe(state: &State) -> bool {
    order(state).stuck.is_empty()
}

/// All the leaves that move, in a safe order.
pub fn complete(state: &State) -> Vec<LeafId> {
    let Order { safe: mut leaves, stuck } = order(state);
    debug_assert!(stuck.is_empty());
    leaves.extend(state.tree.leaf_ids().filter(|&leaf| state.is_new(leaf)));
    leaves
}

/// The order in which the leaves first left their bins, if it is safe.
fn as_made(state: &State) -> Option<Vec<LeafId>> {
    let mut loads = BTreeMap::new();
    let mut seen = BTreeSet::new();
    let mut leaves = Vec::new();
    for leaf in state.journaled_leaves() {
        let from = state.origins[leaf];
        let to = state.bins[leaf];
        if !from.is_some() || from == to {
            continue;
        }
        let is_first_move = seen.insert(leaf);
        if !is_first_move {
            continue;
        }

        let weight = state.tree.weights()[leaf];
        let load = loads.entry(to).or_insert(state.first_load(to));
        if !state.roster.admits(to, *load, weight) {
            return None;
        }
        *load += weight;
        *loads.entry(from).or_insert(state.first_load(from)) -= weight;
        leaves.push(leaf);
    }
    Some(leaves)
}

/// Orders the moves of the placed leaves among `leaves`, which must include all that have moved.
pub fn order_among(state: &State, leaves: impl Iterator<Item = LeafId>) -> Order {
    let placed = leaves.filter(|&leaf| !state.is_new(leaf));
    let departures = placed.map(|leaf| Departure { leaf, from: state.origins[leaf] });
    order_of(state, departures, |bin| state.first_load(bin))
}

/// Whether the moves since a mark can be put in a safe order among themselves.
pub fn is_safe_since(state: &State, mark: usize) -> bool {
    let mut bins_at_mark: BTreeMap<LeafId, BinId> = BTreeMap::new();
    for departure in state.journal[mark..].iter().polled() {
        bins_at_mark.entry(departure.leaf).or_insert(departure.from);
    }

    let mut growth: BTreeMap<BinId, i128> = BTreeMap::new();
    for (&leaf, &from) in &bins_at_mark {
        let weight = i128::from(state.tree.weights()[leaf]);
        *growth.entry(from).or_default() -= weight;
        *growth.entry(state.bins[leaf]).or_default() += weight;
    }

    let departures = bins_at_mark.into_iter().map(|(leaf, from)| Departure { leaf, from });
    let load_at_mark = |bin: BinId| (i128::from(state.roster[bin].load) - growth[&bin]) as Weight;
    order_of(state, departures, load_at_mark).stuck.is_empty()
}

/// Takes back the moves that have no safe order.
pub fn drop_unsafe(state: &mut State) {
    loop {
        let stuck = order(state).stuck;
        if stuck.is_empty() {
            return;
        }
        state.move_to_origins(stuck);
    }
}

/// Orders the moves from these bins to those that the leaves are in. A leaf may be listed more than once.
fn order_of(
    state: &State,
    departures: impl Iterator<Item = Departure>,
    load_before: impl Fn(BinId) -> Weight,
) -> Order {
    let mut moves: Vec<_> = departures.filter(|&Departure { leaf, from }| state.bins[leaf] != from).collect();
    sort_by_key(&mut moves, |departure| Reverse(departure.leaf));
    moves.dedup();

    let order = take_turns(state, queue_up(state, &moves, &load_before));
    if !order.stuck.is_empty()
        && let Some(safe) = untangle(state, &moves, load_before)
    {
        return Order { safe, stuck: Vec::new() };
    }
    order
}

/// A bin while the moves are played through.
struct Queue {
    load: Weight,
    /// The moves into the bin that are still to be made, the next one last.
    waiting: Vec<Departure>,
    /// Whether the bin has room for all of those moves from the start.
    is_roomy: bool,
    /// Whether the bin is in line for a turn. One that can take nothing drops out until a leaf leaves it.
    is_in_line: bool,
}

/// A queue for each bin that gives or takes. `moves` have the last leaf first.
///
/// A bin with room for all that is coming takes it in tree order, so relatives travel together.
/// The others take the lightest leaf first.
fn queue_up(
    state: &State,
    moves: &[Departure],
    load_before: impl Fn(BinId) -> Weight,
) -> BTreeMap<BinId, Queue> {
    let empty_queue = |&bin: &BinId| Queue {
        load: load_before(bin),
        waiting: Vec::new(),
        is_roomy: false,
        is_in_line: true,
    };
    let mut queues = BTreeMap::new();
    for &departure in moves.iter().polled() {
        queues.entry(departure.from).or_insert_with_key(empty_queue);
        queues.entry(state.bins[departure.leaf]).or_insert_with_key(empty_queue).waiting.push(departure);
    }

    let weights = state.tree.weights();
    for (&bin, queue) in &mut queues {
        let incoming: Weight = queue.waiting.iter().polled().map(|departure| weights[departure.leaf]).sum();
        queue.is_roomy = queue.load + incoming <= state.roster[bin].size.capacity;
        if !queue.is_roomy {
            sort_by_key(&mut queue.waiting, |&Departure { leaf, .. }| Reverse((weights[leaf], leaf)));
        }
    }
    queues
}

/// Plays the moves through. A roomy bin takes all its leaves at once. The others take one in each turn,
/// as each move makes room for the next.
fn take_turns(state: &State, mut queues: BTreeMap<BinId, Queue>) -> Order {
    let weights = state.tree.weights();
    let mut safe = Vec::new();
    let mut line: VecDeque<BinId> = queues.keys().copied().collect();
    while let Some(bin) = line.pop_front() {
        poll();
        let queue = queues.get_mut(&bin).expect("every bin has a queue");
        let admitted = queue.waiting.pop_if(|next| state.roster.admits(bin, queue.load, weights[next.leaf]));
        let Some(Departure { leaf, from }) = admitted else {
            queue.is_in_line = false;
            continue;
        };
        safe.push(leaf);
        queue.load += weights[leaf];
        if queue.is_roomy {
            line.push_front(bin);
        } else {
            line.push_back(bin);
        }

        let source = queues.get_mut(&from).expect("every bin has a queue");
        source.load -= weights[leaf];
        if !source.is_in_line {
            source.is_in_line = true;
            line.push_back(from);
        }
    }
    let still_waiting = queues.into_values().flat_map(|queue| queue.waiting);
    Order { safe, stuck: still_waiting.map(|departure| departure.leaf).collect() }
}
