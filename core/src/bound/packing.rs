//! Proofs that some items need many bins, whatever tree they came from.

use crate::interrupt::{Polled, filled, poll};
use crate::{LeafId, NodeId, Tree, Weight};

/// Thresholds are multiples of this share of the capacity, and lighter items are left out.
pub const STEPS: u64 = 24;
/// The largest k of Fekete and Schepers' functions.
const MOST_PER_BIN: u64 = 12;

/// For each node, the bins that the items below it need. Items come with their first leaves, in order.
pub fn bins_below(tree: &Tree, nodes: &[NodeId], items: Vec<(LeafId, Weight)>, capacity: Weight) -> Vec<u32> {
    let position = |leaf| items.partition_point(|item| item.0 < leaf) as u32;
    let span =
        |&node: &NodeId| (position(tree.nodes()[node].first_leaf), position(tree.nodes()[node].end_leaf));
    let spans: Vec<_> = nodes.iter().polled().map(span).collect();
    bins_needed(&items.into_iter().map(|item| item.1).collect::<Vec<_>>(), &spans, capacity)
}

/// For each span of the items, the most bins that any of the dual feasible functions calls for.
pub fn bins_needed(items: &[Weight], spans: &[(u32, u32)], capacity: Weight) -> Vec<u32> {
    let mut needed = filled(0, spans.len());
    if items.is_empty() {
        return needed;
    }
    let mut sums = filled(0u64, items.len() + 1);
    let mut apply = |full: u64, rescale: &dyn Fn(Weight) -> u64| {
        // No function more than doubles a weight, so the sums fit.
        items.iter().enumerate().polled().for_each(|(at, item)| sums[at + 1] = sums[at] + rescale(*item));
        for (needed, &(first, end)) in needed.iter_mut().zip(spans).polled() {
            *needed = (sums[end as usize] - sums[first as usize]).div_ceil(full).max((*needed).into()) as u32;
        }
    };
    // Martello and Toth: an item that leaves less than the threshold shares its bin only with
    // items below the threshold, so it may count as a whole bin if those count as nothing.
    let mut thresholds: Vec<_> = (1..=STEPS / 2)
        .map(|step| (u128::from(capacity) * u128::from(step) / u128::from(STEPS)) as u64)
        .collect();
    thresholds.dedup();
    for low in thresholds {
        apply(capacity, &|weight| {
            if weight > capacity - low {
                capacity
            } else if weight < low {
                0
            } else {
                weight
            }
        });
    }
    // Fekete and Schepers: a bin holds at most k items above 1/(k+1) of it, so each counts as 1/k.
    for k in 1..=MOST_PER_BIN {
        apply(k * (k + 1), &|weight| {
            let scaled = u128::from(weight) * u128::from(k + 1);
            let shares = scaled / u128::from(capacity);
            shares as u64 * if shares * u128::from(capacity) == scaled { k } else { k + 1 }
        });
    }
    needed
}

/// Whether trying every way shows, within `steps`, that the items do not fit in this many bins.
/// They come heaviest first. The steps that it takes are deducted.
pub fn cannot_fit(items: &[Weight], bins: usize, capacity: Weight, steps: &mut u32) -> bool {
    let Some(&lightest) = items.last().filter(|_| items.len() > bins) else { return false };
    let mut rooms = vec![capacity; bins];
    // The bin of each item so far, and the first that the next item has yet to try.
    let (mut chosen, mut from): (Vec<usize>, _) = (Vec::new(), 0);
    while let Some(&item) = items.get(chosen.len()).filter(|_| *steps > 0) {
        *steps -= 1;
        poll();
        let useful: u128 = rooms.iter().filter(|&&room| room >= lightest).map(|&room| u128::from(room)).sum();
        let has_hope = useful >= items[chosen.len()..].iter().map(|&item| u128::from(item)).sum();
        // Bins with the same room are alike, so only the first of them is tried.
        let is_new = |&bin: &usize| rooms[bin] >= item && !rooms[..bin].contains(&rooms[bin]);
        if let Some(bin) = (from..bins).find(is_new).filter(|_| has_hope) {
            rooms[bin] -= item;
            chosen.push(bin);
            from = 0;
        } else {
            let Some(bin) = chosen.pop() else { return true };
            rooms[bin] += items[chosen.len()];
            from = bin + 1;
        }
    }
    false
}
