//! Common ancestors, for a walk over the leaves from left to right.

use super::structure::Tree;
use crate::interrupt::poll;
use crate::{LeafId, NodeId};

/// The nodes from the root down to the current leaf. A whole walk takes linear time.
pub struct Path<'a> {
    tree: &'a Tree,
    nodes: Vec<NodeId>,
}

impl<'a> Path<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        Self { tree, nodes: vec![NodeId::ROOT] }
    }

    /// Moves on to `leaf`, and returns its deepest common ancestor with an earlier leaf, or `NONE`
    /// if `earlier` is `NONE`.
    #[inline]
    pub fn meet(&mut self, leaf: LeafId, earlier: LeafId) -> NodeId {
        let nodes = self.tree.nodes();
        let parent = self.tree.leaf_parents()[leaf];
        if earlier.is_none() {
            return NodeId::NONE;
        }
        if nodes[parent].first_leaf <= earlier {
            return parent;
        }

        // Climb to a node that holds the leaf, then extend the path down to the leaf's parent.
        while self.nodes.last().is_some_and(|&deepest| !nodes[deepest].holds(leaf)) {
            self.nodes.pop();
            poll();
        }
        let kept = self.nodes.len();
        let mut node = parent;
        while node != self.nodes[kept - 1] {
            poll();
            self.nodes.push(node);
            node = nodes[node].parent;
        }
        self.nodes[kept..].reverse();

        self.nodes[self.nodes.partition_point(|&node| nodes[node].first_leaf <= earlier) - 1]
    }
}
