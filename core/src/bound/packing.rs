//! Proofs that some items need many bins, whatever tree they came from.

use std::ops::Range;

use crate::interrupt::{Polled, filled, poll};
use crate::{LeafId, NodeId, Tree, Weight};

/// Thresholds are multiples of the capacity divided by this, and items lighter than that are left out.
pub const STEPS: u64 = 24;
/// The largest k of Fekete and Schepers' functions.
const MOST_PER_BIN: u64 = 12;

/// A leaf or a subtree that is taken to lie whole in one bin.
pub struct Item {
    pub first_leaf: LeafId,
    pub weight: Weight,
}

/// For each node, the bins that the items below it need. The items come from left to right.
pub fn bins_below(tree: &Tree, nodes: &[NodeId], items: Vec<Item>, capacity: Weight) -> Vec<u32> {
    let position = |leaf| items.partition_point(|item| item.first_leaf < leaf) as u32;
    let span =
        |&node: &NodeId| position(tree.nodes()[node].first_leaf)..position(tree.nodes()[node].end_leaf);
    let spans: Vec<_> = nodes.iter().polled().map(span).collect();
    let weights: Vec<_> = items.into_iter().map(|item| item.weight).collect();
    bins_needed(&weights, &spans, capacity)
}

/// For each span of the items, the most bins that any of the dual feasible functions calls for.
pub fn bins_needed(items: &[Weight], spans: &[Range<u32>], capacity: Weight) -> Vec<u32> {
    let mut needed = filled(0, spans.len());
    if items.is_empty() {
        return needed;
    }
    let mut sums = filled(0u64, items.len() + 1);
    // Raises `needed` to what one function calls for. `full` is what it makes of a whole bin.
    let mut apply = |full: u64, rescale: &dyn Fn(Weight) -> u64| {
        // No function more than doubles a weight, so the sums fit.
        for (at, &item) in items.iter().enumerate().polled() {
            sums[at + 1] = sums[at] + rescale(item);
        }
        for (needed, span) in needed.iter_mut().zip(spans).polled() {
            let sum = sums[span.end as usize] - sums[span.start as usize];
            *needed = sum.div_ceil(full).max(u64::from(*needed)) as u32;
        }
    };

    let mut thresholds: Vec<_> = (1..=STEPS / 2)
        .map(|step| (u128::from(capacity) * u128::from(step) / u128::from(STEPS)) as u64)
        .collect();
    thresholds.dedup();
    for threshold in thresholds {
        apply(capacity, &|weight| martello_toth(weight, threshold, capacity));
    }
    for k in 1..=MOST_PER_BIN {
        apply(k * (k + 1), &|weight| fekete_schepers(weight, k, capacity));
    }
    needed
}

/// Martello and Toth's function: an item that leaves less than the threshold shares its bin only with
/// items below the threshold, so it may count as a whole bin if those count as nothing.
fn martello_toth(weight: Weight, threshold: Weight, capacity: Weight) -> u64 {
    if weight > capacity - threshold {
        capacity
    } else if weight < threshold {
        0
    } else {
        weight
    }
}

/// Fekete and Schepers' function: a bin holds at most k items above 1/(k+1) of it, so each counts as 1/k.
/// A whole bin comes to k(k+1).
fn fekete_schepers(weight: Weight, k: u64, capacity: Weight) -> u64 {
    let scaled = u128::from(weight) * u128::from(k + 1);
    let shares = scaled / u128::from(capacity);
    let is_exact = shares * u128::from(capacity) == scaled;
    shares as u64 * if is_exact { k } else { k + 1 }
}

/// Whether trying every way shows, within `steps`, that the items do not fit in this many bins.
/// They come heaviest first. The steps that it takes are deducted.
pub fn cannot_fit(items: &[Weight], bins: usize, capacity: Weight, steps: &mut u32) -> bool {
    if items.len() <= bins {
        return false;
    }
    let lightest = items[items.len() - 1];
    let mut rooms = vec![capacity; bins];
    // The bin of each item so far.
    let mut chosen: Vec<usize> = Vec::new();
    // The first bin that the next item has yet to try.
    let mut untried = 0;
    while *steps > 0
        && let Some(&item) = items.get(chosen.len())
    {
        *steps -= 1;
        poll();
        let useful_room: u128 =
            rooms.iter().filter(|&&room| room >= lightest).map(|&room| u128::from(room)).sum();
        let unplaced: u128 = items[chosen.len()..].iter().map(|&item| u128::from(item)).sum();
        // Bins with the same room are alike, so only the first of them is tried.
        let is_worth_trying = |&bin: &usize| rooms[bin] >= item && !rooms[..bin].contains(&rooms[bin]);
        if useful_room >= unplaced
            && let Some(bin) = (untried..bins).find(is_worth_trying)
        {
            rooms[bin] -= item;
            chosen.push(bin);
            untried = 0;
        } else {
            let Some(bin) = chosen.pop() else { return true };
            rooms[bin] += items[chosen.len()];
            untried = bin + 1;
        }
    }
    false
}
