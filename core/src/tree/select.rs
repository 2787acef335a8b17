//! Trees made from part of another.

use super::Tree;
use crate::interrupt::{Polled, poll};
use crate::{LeafId, NodeId, RowId, Weight};

impl Tree {
    /// A tree with `top` as its root and only these leaves, each given from left to right with the
    /// node to hang it under and its weight. Paths cost what they do here. The new tree's rows are
    /// this tree's ids: see [`Self::origin`].
    pub fn select(&self, top: NodeId, leaves: impl Iterator<Item = (LeafId, NodeId, Weight)>) -> Self {
        let (mut tree, mut weights) = (Self::default(), Vec::new());
        let open = |tree: &mut Self, parent, old: NodeId| {
            let new = tree.open(parent, RowId(old.0));
            tree.nodes[new].path_cost = self.nodes[old].path_cost;
            new
        };
        let mut node = open(&mut tree, NodeId::NONE, top);
        let mut way_down = Vec::new();
        for (leaf, parent, weight) in leaves.polled() {
            let old = |tree: &Self, node: NodeId| NodeId(tree.node_rows[node].0);
            while !(old(&tree, node)..self.nodes[old(&tree, node)].end).contains(&parent) {
                node = tree.close(node);
                poll();
            }
            let above = std::iter::successors(Some(parent), |&node| Some(self.nodes[node].parent));
            way_down.extend(above.take_while(|&above| above != old(&tree, node)).polled());
            node = way_down.drain(..).rev().polled().fold(node, |parent, old| open(&mut tree, parent, old));
            tree.add_leaf(node, RowId(leaf.0));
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
        LeafId(self.leaf_rows[leaf].0)
    }

    /// The deepest node that holds all of a subtree's leaves.
    pub fn holder(&self, subtree: super::Child) -> NodeId {
        match subtree {
            super::Child::Leaf(leaf) => self.leaf_parents[leaf],
            super::Child::Node(top) => {
                let chain = self.nodes[top.index()..]
                    .iter()
                    .take_while(|node| node.leaves() == self.nodes[top].leaves());
                NodeId::new(top.index() + chain.polled().count() - 1)
            }
        }
    }
}
