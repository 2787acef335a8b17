//! Moves toward a fresh packing, whose bins take the numbers of those that they overlap most.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::baseline::Baseline;
use super::fresh::Target;
use super::rules::movable;
use super::shed::{Receivers, shed};
use super::state::State;
use super::zones::assign_zones;
use crate::interrupt::{Polled, filled, sort_by, sort_by_key};
use crate::{BinId, LeafId, NodeId, Placement, Size, Weight, dispersal};

/// Moves every leaf to its place in the target, whether or not that is safe and within the budget.
pub fn start_over(state: &mut State, target: &Target) {
    let bins = matched(state, target);
    go_all_the_way(state, &bins);
}

/// Goes as far as the budget allows, the subtrees that gain most for their weight first. Returns the
/// gain and the weight moved, or `None` and moves nothing.
pub fn advance(state: &mut State, target: &Target, before: &Baseline) -> Option<(f64, f64)> {
    let (bins, tree) = (matched(state, target), state.tree);
    let mut price_before = vec![0];
    tree.leaf_ids().for_each(|leaf| price_before.push(price_before[leaf] + state.price(leaf, bins[leaf])));
    let price = |node: NodeId| {
        price_before[tree.nodes()[node].end_leaf] - price_before[tree.nodes()[node].first_leaf]
    };
    if price(NodeId::ROOT) <= state.budget_left() {
        go_all_the_way(state, &bins);
        match before.keep_if_sound(state) {
            None => assign_zones(state),
            kept => return kept,
        }
    }

    let now =
        dispersal::by_node(tree, &Placement { bins: state.bins.clone(), bin_count: state.roster.all.len() });
    let then = dispersal::by_node(tree, &target.0);
    let mut gains = filled(0.0, tree.nodes().len());
    for node in tree.bottom_up().filter(|&node| node != NodeId::ROOT) {
        gains[node] += tree.cost(node) as f64 * (f64::from(now[node]) - f64::from(then[node]));
        let gain = gains[node];
        gains[tree.nodes()[node].parent] += gain;
    }
    let rate = |node: NodeId| gains[node] / (price(node) as f64 + 1e-3);
    let mut nodes: Vec<_> =
        tree.top_down().filter(|&node| gains[node] > 0.0 && price(node) <= state.budget_left()).collect();
    sort_by(&mut nodes, |&a, &b| rate(b).total_cmp(&rate(a)).then(a.cmp(&b)));

    // Part of the budget is held back, to relieve the bins that get ahead of the others.
    [0.9, 0.7, 0.5, 0.25, 0.1].into_iter().find_map(|share| {
        let until = state.moved + (state.budget_left() as f64 * share) as Weight;
        let mut done = filled(false, tree.nodes().len());
        for &node in nodes.iter().polled() {
            if !done[node] && state.moved + price(node) <= until {
                done[node.index()..tree.nodes()[node].end.index()].fill(true);
                tree.nodes()[node]
                    .leaves()
                    .map(LeafId::new)
                    .polled()
                    .for_each(|leaf| state.move_all([leaf], bins[leaf]));
            }
        }
        for bin in state.roster.ids() {
            // Leaves that are not home yet go first.
            for strays_only in [true, false] {
                if let Some(need) =
                    state.roster[bin].load.checked_sub(before.ceiling(state, bin)).filter(|&need| need > 0)
                {
                    let mut leaves = movable(state, bin);
                    leaves.retain(|&leaf| !strays_only || bins[leaf] != bin);
                    shed(state, bin, leaves, need, Receivers::InUse);
                }
            }
        }
        before.keep_if_sound(state)
    })
}

fn go_all_the_way(state: &mut State, bins: &[BinId]) {
    state.tree.leaf_ids().for_each(|leaf| state.move_all([leaf], bins[leaf]));
    assign_zones(state);
}

/// Each leaf's bin in the target. Bins of one size may trade numbers, unless they have pins.
fn matched(state: &mut State, (placement, numbers): &Target) -> Vec<BinId> {
    let mut overlaps: BTreeMap<(BinId, BinId), (Weight, usize)> = BTreeMap::new();
    let mut leaf = 0;
    let pairs: Vec<_> = placement.bins.iter().copied().zip(state.bins.iter().copied()).polled().collect();
    for run in pairs.chunk_by(|a, b| a == b).polled() {
        let overlap = overlaps.entry(run[0]).or_default();
        *overlap = (
            overlap.0 + state.tree.weights()[leaf..leaf + run.len()].iter().sum::<Weight>(),
            overlap.1 + run.len(),
        );
        leaf += run.len();
    }
    let mut overlaps: Vec<_> = overlaps.into_iter().collect();
    sort_by_key(&mut overlaps, |&(pair, overlap)| (Reverse(overlap), pair));

    let roster = &mut state.roster;
    let sizes: Vec<Size> = numbers
        .iter()
        .map(|&number| roster.find(number).map_or(roster.largest, |bin| roster[bin].size))
        .collect();
    let pinned = state.units.pinned_bins();
    let fixed = |number: &u32| pinned.contains_key(number).then(|| roster.find(*number)).flatten();
    let mut matches: Vec<_> = numbers.iter().map(fixed).collect();
    let mut free: Vec<_> =
        roster.all.iter().map(|bin| !bin.closed && !pinned.contains_key(&bin.number)).collect();
    for ((new, old), _) in overlaps.into_iter().polled() {
        if matches[new].is_none() && free[old] && roster[old].size == sizes[new] {
            (matches[new], free[old]) = (Some(old), false);
        }
    }
    let mut spare: BTreeMap<Size, Vec<BinId>> = BTreeMap::new();
    (0..free.len())
        .rev()
        .filter(|&bin| free[bin])
        .for_each(|bin| spare.entry(roster.all[bin].size).or_default().push(BinId::new(bin)));
    let settle = |(matched, size): (Option<BinId>, &Size)| {
        matched.or_else(|| spare.get_mut(size)?.pop()).unwrap_or_else(|| roster.open())
    };
    let matches: Vec<_> = matches.into_iter().zip(&sizes).polled().map(settle).collect();
    placement.bins.iter().polled().map(|&bin| matches[bin]).collect()
}
