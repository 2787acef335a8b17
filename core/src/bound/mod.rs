//! Lower bounds on dispersal.
//!
//! 1. A node needs at least as many bins as its leaves would if they were packed alone. Any
//!    *dual feasible function* bounds that: a rescaling of weights under which whatever fits in a bin
//!    still does. The identity gives the simple bound, ⌈weight / capacity⌉.
//! 2. Beyond that, a packing pays at some node or other for the subtrees that do not fit together.
//!    [`splits`] has two arguments for that, and [`cuts`] a third.

mod cuts;
mod packing;
mod splits;

use crate::interrupt::{Polled, filled};
use crate::{Child, Cost, LeafId, NodeId, Problem, Tree, Weight};
use packing::{STEPS, bins_below};

pub struct Bound {
    /// The fewest bins that each node can have.
    pub by_node: Vec<u32>,
    /// The sum of cost times [`Self::by_node`].
    pub of_nodes: Cost,
    /// What the splits add to that.
    pub of_splits: Cost,
}

impl Bound {
    /// For bins of up to `capacity`, where a heavier leaf takes one whole. If there are only the bins
    /// `listed`, a node also needs as many of the largest as hold its weight. At least `used` bins
    /// hold something.
    pub fn new(tree: &Tree, capacity: Weight, listed: &[Weight], used: usize) -> Self {
        let capacity = usable(tree, capacity);
        let mut by_node = by_node(tree, capacity, listed);
        for fewest in by_node[..=tree.holder(Child::Node(NodeId::ROOT)).index()].iter_mut().polled() {
            *fewest = (*fewest).max(used as u32);
        }
        let of_nodes = tree.top_down().map(|node| tree.cost(node) * Cost::from(by_node[node])).sum();
        let of_splits = splits::splits(tree, &heavy_nodes(tree, capacity), &by_node, capacity);
        Self { by_node, of_nodes, of_splits }
    }

    pub fn total(&self) -> Cost {
        self.of_nodes + self.of_splits
    }

    pub fn bins(&self) -> usize {
        self.by_node[NodeId::ROOT] as usize
    }
}

/// The fewest bins that each node can have within the limits of a problem's bins, whatever its rules.
/// Where a fixed set of bins may have to go past them, within their capacities.
pub fn fewest_by_node(tree: &Tree, problem: &Problem) -> Vec<u32> {
    let allowance = problem.allowance(tree);
    let strict = problem.bins.count().is_none()
        && problem.rules.pins.is_empty()
        && problem.rules.keep_together.is_empty();
    let size = problem.bins.largest();
    let listed: Vec<_> = problem.bins.listed().iter().map(|size| size.capacity + allowance).collect();
    by_node(tree, usable(tree, allowance + if strict { size.limit } else { size.capacity }), &listed)
}

fn by_node(tree: &Tree, capacity: Weight, listed: &[Weight]) -> Vec<u32> {
    let heavy = heavy_nodes(tree, capacity);
    let mut by_node = filled(u32::from(tree.leaf_count() > 0), tree.nodes().len());
    if !heavy.is_empty() {
        let leaves = tree.leaf_ids().map(|leaf| (leaf, tree.weights()[leaf]));
        let by_leaves = bins_below(tree, &heavy, notable(leaves, capacity), capacity);
        for ((&node, by_leaves), by_weight) in
            heavy.iter().zip(by_leaves).zip(by_weight(tree, &heavy, capacity, listed)).polled()
        {
            by_node[node] = by_leaves.max(by_weight);
        }
    }
    by_node
}

/// The nodes that fit in no bin, in preorder.
fn heavy_nodes(tree: &Tree, capacity: Weight) -> Vec<NodeId> {
    tree.top_down().filter(|&node| tree.nodes()[node].weight > capacity).collect()
}

/// The bins that the total weight alone calls for.
pub fn min_bins(tree: &Tree, problem: &Problem) -> usize {
    let (bins, allowance) = (&problem.bins, problem.allowance(tree));
    let listed: Vec<_> = bins.listed().iter().map(|size| size.capacity + allowance).collect();
    let needed =
        by_weight(tree, &[NodeId::ROOT], (bins.largest().capacity + allowance).max(1), &listed)[0] as usize;
    needed.max(tree.leaf_count().min(1))
}

/// A bin's load is a multiple of the weights' common divisor, so the rest of it is of no use.
fn usable(tree: &Tree, capacity: Weight) -> Weight {
    (capacity - capacity % common_divisor(tree, capacity)).max(1)
}

/// The greatest common divisor of the weights up to `most`, and at least 1.
pub fn common_divisor(tree: &Tree, most: Weight) -> Weight {
    let mut divisor = 0;
    for &weight in tree.weights().iter().polled().filter(|&&weight| weight <= most) {
        let mut other = weight;
        while other > 0 {
            (divisor, other) = (other, divisor % other);
        }
        if divisor == 1 {
            break;
        }
    }
    divisor.max(1)
}

fn by_weight(tree: &Tree, nodes: &[NodeId], capacity: Weight, listed: &[Weight]) -> Vec<u32> {
    let mut held = listed.to_vec();
    held.sort_unstable_by(|a, b| b.cmp(a));
    (1..held.len()).for_each(|at| held[at] = held[at].saturating_add(held[at - 1]));
    // A leaf that is too heavy fills one bin, of any size, however much it is over.
    let mut oversize = vec![(LeafId(0), 0)];
    for leaf in tree.leaf_ids().filter(|&leaf| tree.weights()[leaf] > capacity) {
        oversize.push((LeafId(leaf.0 + 1), oversize[oversize.len() - 1].1 + tree.weights()[leaf]));
    }
    let needed = |&node: &NodeId| {
        let node = tree.nodes()[node];
        let [first, end] =
            [node.first_leaf, node.end_leaf].map(|at| oversize.partition_point(|sum| sum.0 <= at) - 1);
        let weight = node.weight - (oversize[end].1 - oversize[first].1);
        let of_largest = held.partition_point(|&held| held < weight) + usize::from(weight > 0);
        (end - first + of_largest.max(weight.div_ceil(capacity) as usize)) as u32
    };
    nodes.iter().polled().map(needed).collect()
}

fn notable(items: impl Iterator<Item = (LeafId, Weight)>, capacity: Weight) -> Vec<(LeafId, Weight)> {
    items
        .filter(|&(_, weight)| weight > capacity / STEPS)
        .map(|(at, weight)| (at, weight.min(capacity)))
        .collect()
}
