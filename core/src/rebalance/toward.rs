//! Moves toward a fresh packing, whose bins take the numbers of those that they overlap most.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::baseline::{Baseline, Gain};
use super::fresh::Target;
use super::rules::movable;
use super::shed::{Receivers, shed};
use super::state::State;
use super::tally::Tally;
use super::zones::assign_zones;
use crate::interrupt::{Polled, filled, sort_by, sort_by_key};
use crate::{BinId, LeafId, NodeId, Placement, Size, Tree, Weight, dispersal};

/// The shares of the budget that are spent on subtrees, tried in turn until one gains. The rest is held
/// back, to relieve the bins that get ahead of the others.
const BUDGET_SHARES: [f64; 5] = [0.9, 0.7, 0.5, 0.25, 0.1];

/// Moves every leaf to its place in the target, whether or not that is safe and within the budget.
pub fn start_over(state: &mut State, target: &Target) {
    let destinations = destinations(state, target);
    go_all_the_way(state, &destinations);
}

/// Goes as far as the budget allows, the subtrees that gain most for their weight first. If that gains
/// nothing, it moves nothing and returns `None`.
pub fn advance(state: &mut State, target: &Target, baseline: &Baseline) -> Option<Gain> {
    let destinations = destinations(state, target);
    let prices = Prices::new(state, &destinations);
    if prices.of(NodeId::ROOT) <= state.budget_left() {
        go_all_the_way(state, &destinations);
        if let Some(gain) = baseline.keep_if_better(state) {
            return Some(gain);
        }
        assign_zones(state);
    }

    let subtrees = gainful_subtrees(state, target, &prices);
    for share in BUDGET_SHARES {
        let most_moved = state.moved + (state.budget_left() as f64 * share) as Weight;
        move_subtrees(state, &subtrees, &destinations, &prices, most_moved);
        for bin in state.roster.ids() {
            relieve(state, bin, &destinations, baseline);
        }
        if let Some(gain) = baseline.keep_if_better(state) {
            return Some(gain);
        }
    }
    None
}

fn go_all_the_way(state: &mut State, destinations: &[BinId]) {
    for leaf in state.tree.leaf_ids() {
        state.move_leaf(leaf, destinations[leaf]);
    }
    assign_zones(state);
}

/// What it takes from the budget to move the leaves of any subtree to their destinations.
struct Prices<'a> {
    tree: &'a Tree,
    /// For each leaf, and for the end, the price of all the leaves before it.
    before: Vec<Weight>,
}

impl<'a> Prices<'a> {
    fn new(state: &State<'a>, destinations: &[BinId]) -> Self {
        let mut before = vec![0];
        for leaf in state.tree.leaf_ids() {
            before.push(before[leaf] + state.price(leaf, destinations[leaf]));
        }
        Self { tree: state.tree, before }
    }

    fn of(&self, node: NodeId) -> Weight {
        let node = &self.tree.nodes()[node];
        self.before[node.end_leaf] - self.before[node.first_leaf]
    }
}

/// The subtrees that have less dispersal in the target and that the budget could pay for, from the most gain
/// for the price to the least.
fn gainful_subtrees(state: &State, target: &Target, prices: &Prices) -> Vec<NodeId> {
    let tree = state.tree;
    let current = Placement { bins: state.bins.clone(), bin_count: state.roster.all.len() };
    let at_present = dispersal::by_node(tree, &current);
    let in_target = dispersal::by_node(tree, &target.placement);

    let mut gains = filled(0.0, tree.nodes().len());
    for node in tree.bottom_up().filter(|&node| node != NodeId::ROOT) {
        gains[node] += tree.cost(node) as f64 * (f64::from(at_present[node]) - f64::from(in_target[node]));
        let gain = gains[node];
        gains[tree.nodes()[node].parent] += gain;
    }

    let rate = |node: NodeId| gains[node] / (prices.of(node) as f64 + 1e-3);
    let mut subtrees: Vec<_> =
        tree.top_down().filter(|&node| gains[node] > 0.0 && prices.of(node) <= state.budget_left()).collect();
    sort_by(&mut subtrees, |&a, &b| rate(b).total_cmp(&rate(a)).then(a.cmp(&b)));
    subtrees
}

/// Moves the leaves of each subtree to their destinations, unless that could take `state.moved` past
/// `most_moved`.
fn move_subtrees(
    state: &mut State,
    subtrees: &[NodeId],
    destinations: &[BinId],
    prices: &Prices,
    most_moved: Weight,
) {
    let nodes = state.tree.nodes();
    let mut done = filled(false, nodes.len());
    for &node in subtrees.iter().polled() {
        if done[node] || state.moved + prices.of(node) > most_moved {
            continue;
        }
        done[node.index()..nodes[node].end.index()].fill(true);
        for leaf in nodes[node].leaves().map(LeafId::new).polled() {
            state.move_leaf(leaf, destinations[leaf]);
        }
    }
}

/// Sheds what a bin has above its ceiling. Leaves that are not at their destination yet go first.
fn relieve(state: &mut State, bin: BinId, destinations: &[BinId], baseline: &Baseline) {
    for spares_arrived in [true, false] {
        let need = state.roster[bin].load.saturating_sub(baseline.ceiling(state, bin));
        if need == 0 {
            return;
        }
        let mut leaves = movable(state, bin);
        if spares_arrived {
            leaves.retain(|&leaf| destinations[leaf] != bin);
        }
        shed(state, bin, leaves, need, Receivers::InUse);
    }
}

/// Each leaf's bin in the target, as a bin of the roster.
fn destinations(state: &mut State, target: &Target) -> Vec<BinId> {
    let matches = match_bins(state, target);
    target.placement.bins.iter().polled().map(|&bin| matches[bin]).collect()
}

/// The bin of the roster that each bin of the target becomes. Bins of one size may trade numbers, unless
/// they have pins.
fn match_bins(state: &mut State, target: &Target) -> Vec<BinId> {
    let overlapping = overlapping_pairs(state, &target.placement);
    let pinned = state.units.pinned_bins();
    let roster = &mut state.roster;

    // A bin with pins keeps its number.
    let mut sizes = Vec::new();
    let mut matches = Vec::new();
    for &number in &target.numbers {
        let namesake = roster.find(number);
        sizes.push(namesake.map_or(roster.largest, |bin| roster[bin].size));
        matches.push(if pinned.contains_key(&number) { namesake } else { None });
    }

    // The others take the bins that they overlap most.
    let mut is_free: Vec<_> =
        roster.all.iter().map(|bin| !bin.closed && !pinned.contains_key(&bin.number)).collect();
    for Pair { fresh, present } in overlapping.into_iter().polled() {
        if matches[fresh].is_none() && is_free[present] && roster[present].size == sizes[fresh] {
            matches[fresh] = Some(present);
            is_free[present] = false;
        }
    }

    // The rest take the first free bin of their size, or else a new one.
    let mut spare: BTreeMap<Size, Vec<BinId>> = BTreeMap::new();
    for bin in (0..is_free.len()).rev().map(BinId::new) {
        if is_free[bin] {
            spare.entry(roster[bin].size).or_default().push(bin);
        }
    }
    let mut bins = Vec::with_capacity(matches.len());
    for (matched, size) in matches.into_iter().zip(&sizes).polled() {
        let bin = if let Some(bin) = matched {
            bin
        } else if let Some(bin) = spare.get_mut(size).and_then(Vec::pop) {
            bin
        } else {
            roster.open()
        };
        bins.push(bin);
    }
    bins
}

/// A bin of the fresh packing and a bin of the roster.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Pair {
    fresh: BinId,
    present: BinId,
}

/// The pairs of bins that have leaves in common, from the greatest overlap to the least.
fn overlapping_pairs(state: &State, fresh: &Placement) -> Vec<Pair> {
    let pair_of = |leaf: LeafId| Pair { fresh: fresh.bins[leaf], present: state.bins[leaf] };
    let by_leaf: Vec<_> = state.tree.leaf_ids().map(pair_of).collect();

    // Neighbours mostly have the same pair, so the map is searched once for each run of them.
    let mut overlaps: BTreeMap<Pair, Tally> = BTreeMap::new();
    let mut start = 0;
    for run in by_leaf.chunk_by(|a, b| a == b).polled() {
        let overlap = overlaps.entry(run[0]).or_default();
        for &weight in &state.tree.weights()[start..start + run.len()] {
            overlap.add_leaf(weight);
        }
        start += run.len();
    }

    let mut overlaps = Vec::from_iter(overlaps);
    sort_by_key(&mut overlaps, |&(pair, overlap)| (Reverse(overlap), pair));
    overlaps.into_iter().map(|(pair, _)| pair).collect()
}
