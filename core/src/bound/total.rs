//! The bound on the dispersal of a whole tree.

use super::nodes::{fewest_bins, heavy_nodes, usable};
use super::splits::splits;
use crate::interrupt::Polled;
use crate::{Child, Cost, NodeId, Tree, Weight};

/// A dispersal that no packing goes below, in its two parts.
pub struct Bound {
    /// The fewest bins that each node can have.
    pub by_node: Vec<u32>,
    /// The sum of cost times [`Self::by_node`].
    pub of_nodes: Cost,
    /// What the splits add to [`Self::of_nodes`].
    pub of_splits: Cost,
}

impl Bound {
    /// The bound for bins of up to `capacity`, where a heavier leaf takes one whole. If there are only the
    /// bins `listed`, a node also needs as many of the largest as hold its weight. At least `used` bins hold
    /// something.
    pub fn new(tree: &Tree, capacity: Weight, listed: &[Weight], used: usize) -> Self {
        let capacity = usable(tree, capacity);
        let mut by_node = fewest_bins(tree, capacity, listed);
        // The nodes that hold every leaf have every bin that is used.
        let last_holder = tree.holder(Child::Node(NodeId::ROOT));
        for fewest in by_node[..=last_holder.index()].iter_mut().polled() {
            *fewest = (*fewest).max(used as u32);
        }

        let of_nodes = tree.top_down().map(|node| tree.cost(node) * Cost::from(by_node[node])).sum();
        let of_splits = splits(tree, &heavy_nodes(tree, capacity), &by_node, capacity);
        Self { by_node, of_nodes, of_splits }
    }

    pub fn total(&self) -> Cost {
        self.of_nodes + self.of_splits
    }

    /// The fewest bins that the whole tree can have.
    pub fn bins(&self) -> usize {
        self.by_node[NodeId::ROOT] as usize
    }
}
