//! Common ancestors of any two leaves, in O(log depth), from one skew-binary jump pointer a node.

use super::Tree;
use crate::interrupt::filled;
use crate::{LeafId, NodeId};

pub struct Ancestry<'a> {
    tree: &'a Tree,
    jumps: Vec<NodeId>,
}

impl<'a> Ancestry<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        let (mut jumps, mut depths) =
            (filled(NodeId::ROOT, tree.nodes().len()), filled(0u32, tree.nodes().len()));
        for node in tree.top_down().skip(1) {
            let parent = tree.nodes()[node].parent;
            let (jump, further) = (jumps[parent], jumps[jumps[parent]]);
            depths[node] = depths[parent] + 1;
            jumps[node] = if depths[parent] - depths[jump] == depths[jump] - depths[further] {
                further
            } else {
                parent
            };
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
