//! The best packing whose bins are runs of consecutive leaves; of several, one with the fewest bins.
//!
//! Never worse than Simple or Smart-Simple. It is a shortest path over the cuts between leaves, and
//! a monotone queue of the cuts within one capacity makes it linear.

use std::collections::VecDeque;

use super::runs::runs;
use crate::interrupt::{filled, poll};
use crate::{Cost, LeafId, Placement, Tree, Weight};

/// The best way to start a bin at a leaf.
#[derive(Clone, Copy)]
struct Start {
    cost: Cost,
    bins: u32,
    leaf: LeafId,
    weight_before: Weight,
}

pub fn range(tree: &Tree, capacity: Weight) -> Placement {
    // `previous[leaf]` is where the bin that ends with `leaf` starts.
    let mut previous = Vec::with_capacity(tree.leaf_count());
    let mut starts = VecDeque::<Start>::new();
    let mut best = Start { cost: 0, bins: 0, leaf: LeafId(0), weight_before: 0 };
    let mut weight = 0;
    for leaf in tree.leaf_ids() {
        let start =
            Start { cost: best.cost + tree.cut_cost(leaf), bins: best.bins + 1, leaf, weight_before: weight };
        while starts.back().is_some_and(|last| (last.cost, last.bins) >= (start.cost, start.bins)) {
            starts.pop_back();
        }
        starts.push_back(start);
        weight += tree.weights()[leaf];
        while starts.len() > 1 && weight - starts[0].weight_before > capacity {
            starts.pop_front();
        }
        best = starts[0];
        previous.push(best.leaf);
    }

    let mut starts_bin = filled(false, tree.leaf_count());
    let mut end = tree.leaf_count();
    while end > 0 {
        poll();
        end = previous[end - 1].index();
        starts_bin[end] = true;
    }
    drop(previous);
    runs(tree, |leaf| starts_bin[leaf])
}
