//! Common ancestors of any two leaves, in O(log depth), from one skew-binary jump pointer per node.

use super::structure::Tree;
use crate::interrupt::filled;
use crate::{LeafId, NodeId};

/// An index for finding common ancestors in any order.
pub struct Ancestry<'a> {
    tree: &'a Tree,
    /// For each node, an ancestor that a search may skip to.
    jumps: Vec<NodeId>,
}

impl<'a> Ancestry<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        let mut jumps = filled(NodeId::ROOT, tree.nodes().len());
        let mut depths = filled(0u32, tree.nodes().len());
        for node in tree.top_down().skip(1) {
            let parent = tree.nodes()[node].parent;
            let jump = jumps[parent];
            let further = jumps[jump];
            depths[node] = depths[parent] + 1;
            // Two jumps of the same length in a row are joined into one.
            let are_equal = depths[parent] - depths[jump] == depths[jump] - depths[further];
            jumps[node] = if are_equal { further } else { parent };
        }
        Self { tree, jumps }
    }

    /// The deepest of `node` and its ancestors that holds `leaf`.
    pub fn holding(&self, mut node: NodeId, leaf: LeafId) -> NodeId {
        let nodes = self.tree.nodes();
        while !nodes[node].holds(leaf) {
            node = if nodes[self.jumps[node]].holds(leaf) { nodes[node].parent } else { self.jumps[node] };
        }
        node
    }
}
