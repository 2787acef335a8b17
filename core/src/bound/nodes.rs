//! The fewest bins that each node can have, taken by itself.

use super::packing::{Item, STEPS, bins_below};
use crate::interrupt::{Polled, filled};
use crate::{LeafId, NodeId, Problem, Tree, Weight};

/// The fewest bins that each node can have within the limits of a problem's bins. Where a fixed set of bins
/// or a rule may force a packing past the limits, the capacities count instead.
pub fn fewest_by_node(tree: &Tree, problem: &Problem) -> Vec<u32> {
    let allowance = problem.allowance(tree);
    let keeps_to_limits = problem.bins.count().is_none()
        && problem.rules.pins.is_empty()
        && problem.rules.keep_together.is_empty();
    let size = problem.bins.largest();
    let most = if keeps_to_limits { size.limit } else { size.capacity };
    fewest_bins(tree, usable(tree, most + allowance), &listed_capacities(problem, allowance))
}

/// The bins that the total weight alone calls for.
pub fn min_bins(tree: &Tree, problem: &Problem) -> usize {
    let allowance = problem.allowance(tree);
    let capacity = (problem.bins.largest().capacity + allowance).max(1);
    let needed = bins_by_weight(tree, &[NodeId::ROOT], capacity, &listed_capacities(problem, allowance));
    (needed[0] as usize).max(tree.leaf_count().min(1))
}

fn listed_capacities(problem: &Problem, allowance: Weight) -> Vec<Weight> {
    problem.bins.listed().iter().map(|size| size.capacity + allowance).collect()
}

/// For each node, the bins that its weight calls for or that the sizes of its leaves do, whichever are more.
pub fn fewest_bins(tree: &Tree, capacity: Weight, listed: &[Weight]) -> Vec<u32> {
    let heavy = heavy_nodes(tree, capacity);
    let mut by_node = filled(u32::from(tree.leaf_count() > 0), tree.nodes().len());
    if heavy.is_empty() {
        return by_node;
    }
    let by_leaves = bins_below(tree, &heavy, notable_leaves(tree, capacity), capacity);
    let by_weight = bins_by_weight(tree, &heavy, capacity, listed);
    for (at, &node) in heavy.iter().enumerate().polled() {
        by_node[node] = by_leaves[at].max(by_weight[at]);
    }
    by_node
}

/// The nodes that fit in no bin, in preorder.
pub fn heavy_nodes(tree: &Tree, capacity: Weight) -> Vec<NodeId> {
    tree.top_down().filter(|&node| tree.nodes()[node].weight > capacity).collect()
}

/// The part of a capacity that can be used: a bin's load is a multiple of the weights' common divisor.
pub fn usable(tree: &Tree, capacity: Weight) -> Weight {
    (capacity - capacity % common_divisor(tree, capacity)).max(1)
}

/// The greatest common divisor of the weights up to `most`, and at least 1.
pub fn common_divisor(tree: &Tree, most: Weight) -> Weight {
    let mut divisor = 0;
    for &weight in tree.weights().iter().polled().filter(|&&weight| weight <= most) {
        let mut other = weight;
        while other > 0 {
            let remainder = divisor % other;
            divisor = other;
            other = remainder;
        }
        if divisor == 1 {
            break;
        }
    }
    divisor.max(1)
}

/// For each of `nodes`, the bins that its weight calls for.
fn bins_by_weight(tree: &Tree, nodes: &[NodeId], capacity: Weight, listed: &[Weight]) -> Vec<u32> {
    // What the largest listed bin holds, what the two largest do, and so on.
    let mut held = listed.to_vec();
    held.sort_unstable_by(|a, b| b.cmp(a));
    for at in 1..held.len() {
        held[at] = held[at].saturating_add(held[at - 1]);
    }

    // A leaf that is too heavy fills one bin, of any size, however much it is over.
    let oversize: Vec<LeafId> = tree.leaf_ids().filter(|&leaf| tree.weights()[leaf] > capacity).collect();
    let mut weight_before = vec![0];
    for (at, &leaf) in oversize.iter().enumerate().polled() {
        weight_before.push(weight_before[at] + tree.weights()[leaf]);
    }

    let needed = |&node: &NodeId| {
        let node = tree.nodes()[node];
        let first = oversize.partition_point(|&leaf| leaf < node.first_leaf);
        let end = oversize.partition_point(|&leaf| leaf < node.end_leaf);
        let rest = node.weight - (weight_before[end] - weight_before[first]);
        let of_listed = held.partition_point(|&held| held < rest) + usize::from(rest > 0);
        (end - first + of_listed.max(rest.div_ceil(capacity) as usize)) as u32
    };
    nodes.iter().polled().map(needed).collect()
}

/// The leaves that are heavy enough to matter to [`bins_below`]. None counts for more than one bin.
fn notable_leaves(tree: &Tree, capacity: Weight) -> Vec<Item> {
    let notable = tree.leaf_ids().filter(|&leaf| tree.weights()[leaf] > capacity / STEPS);
    notable.map(|leaf| Item { first_leaf: leaf, weight: tree.weights()[leaf].min(capacity) }).collect()
}
