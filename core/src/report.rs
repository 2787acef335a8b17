//! Figures that judge a placement.

use crate::dispersal::for_each_stretch;
use crate::interrupt::{Polled, filled, poll, sort_by_key};
use crate::{BinId, NodeId, Placement, Tree};

/// The dispersal to expect from putting each leaf in one of `bins` bins at random.
pub fn hash_dispersal(tree: &Tree, bins: usize) -> f64 {
    let bins = bins.max(1) as f64;
    // The logarithm of the chance that one leaf misses a given bin.
    let log_of_miss = (-1.0 / bins).ln_1p();
    let touched =
        |leaves: usize| if leaves == 0 { 0.0 } else { -bins * (leaves as f64 * log_of_miss).exp_m1() };
    tree.top_down().map(|node| tree.cost(node) as f64 * touched(tree.nodes()[node].leaves().len())).sum()
}

/// The nodes that count, parents first.
pub fn internal_nodes(tree: &Tree) -> impl Iterator<Item = NodeId> {
    let skipped = if tree.root_counts() { 0 } else { 1 };
    tree.top_down().skip(skipped)
}

/// How many ancestors that count each node has.
pub fn depths(tree: &Tree) -> Vec<u32> {
    let mut depths = filled(0, tree.nodes().len());
    let root_counts = tree.root_counts();
    for node in tree.top_down().skip(1) {
        let parent = tree.nodes()[node].parent;
        depths[node] = depths[parent] + u32::from(root_counts || parent != NodeId::ROOT);
    }
    depths
}

/// Up to `most` of the nodes with more than one bin, those with the most bins first.
pub fn most_split(tree: &Tree, dispersal: &[u32], most: usize) -> Vec<NodeId> {
    let mut split: Vec<_> = internal_nodes(tree).filter(|&node| dispersal[node] > 1).collect();
    sort_by_key(&mut split, |&node| (std::cmp::Reverse(dispersal[node]), node));
    split.truncate(most);
    split
}

/// The bins under each node. It takes memory in proportion to their number over all nodes.
pub struct BinsByNode {
    /// For each node, where its bins end in `bins`. They start where the previous node's end.
    ends: Vec<usize>,
    bins: Vec<BinId>,
}

impl BinsByNode {
    /// Lists the bins of every node. `counts` is the result of [`crate::dispersal::by_node`].
    pub fn new(tree: &Tree, placement: &Placement, counts: &[u32]) -> Self {
        // Each end begins at the start of its node's bins, and advances as they are written.
        let mut ends = Vec::with_capacity(counts.len());
        let mut total = 0;
        for &count in counts.iter().polled() {
            ends.push(total);
            total += count as usize;
        }

        let mut bins = filled(BinId::NONE, total);
        for_each_stretch(tree, placement, |bin, mut node, above| {
            while node != above {
                bins[ends[node]] = bin;
                ends[node] += 1;
                node = tree.nodes()[node].parent;
                poll();
            }
        });
        Self { ends, bins }
    }

    /// The bins under a node, in ascending order.
    pub fn of(&mut self, node: NodeId) -> &[BinId] {
        let start = node.index().checked_sub(1).map_or(0, |before| self.ends[before]);
        let bins = &mut self.bins[start..self.ends[node]];
        sort_by_key(bins, |&bin| bin);
        bins
    }
}
