//! Trees made from part of another.

use super::structure::Tree;
use crate::interrupt::{Polled, poll};
use crate::{LeafId, NodeId, RowId, Weight};

impl Tree {
    /// A tree with `top` as its root and only these leaves, each given from left to right with the
    /// node to hang it under and its weight. Paths cost what they do here. The new tree's rows are
    /// this tree's ids: see [`Self::origin`].
    pub fn select(&self, top: NodeId, leaves: impl Iterator<Item = (LeafId, NodeId, Weight)>) -> Self {
        let mut tree = Self::default();
        let mut weights = Vec::new();
        let mut node = tree.open_copy(NodeId::NONE, self, top);
        let mut way_up = Vec::new();
        for (leaf, parent, weight) in leaves.polled() {
            // Close nodes until the open one is at or above the leaf's parent.
            let mut original = tree.node_origin(node);
            while !(original..self.nodes[original].end).contains(&parent) {
                node = tree.close(node);
                original = tree.node_origin(node);
                poll();
            }

            // Open the nodes from there down to the parent.
            let ancestors = std::iter::successors(Some(parent), |&below| Some(self.nodes[below].parent));
            way_up.extend(ancestors.take_while(|&ancestor| ancestor != original).polled());
            for ancestor in way_up.drain(..).rev().polled() {
                node = tree.open_copy(node, self, ancestor);
            }
            tree.add_leaf(node, RowId::new(leaf.index()));
            weights.push(weight);
        }

        while node.is_some() {
            node = tree.close(node);
            poll();
        }
        tree.set_weights(weights).expect("part of a tree weighs no more than all of it");
        tree
    }

    /// For a tree from [`Self::select`], the leaf that this one was given as.
    pub fn origin(&self, leaf: LeafId) -> LeafId {
        LeafId::new(self.leaf_rows[leaf].index())
    }

    /// For a tree from [`Self::select`], the node that this one is a copy of.
    fn node_origin(&self, node: NodeId) -> NodeId {
        NodeId::new(self.node_rows[node].index())
    }

    /// Starts a node under `parent` that stands for the node `original` of `source`.
    fn open_copy(&mut self, parent: NodeId, source: &Self, original: NodeId) -> NodeId {
        let copy = self.open(parent, RowId::new(original.index()));
        self.nodes[copy].path_cost = source.nodes[original].path_cost;
        copy
    }
}
