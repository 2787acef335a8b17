//! The arrays that a tree is made of, and the ways to read them.

use std::ops::Range;

use crate::interrupt::Polled;
use crate::{Cost, LeafId, NodeId, RowId, Weight};

/// With totals held to this, the sum of any two weights fits in a [`Weight`].
pub const MAX_TOTAL_WEIGHT: Weight = i64::MAX as Weight;

/// An internal node that has at least one leaf below it, or the implicit root.
#[derive(Clone, Copy, Debug)]
pub struct Node {
    /// The node above, or `NONE` for the implicit root.
    pub parent: NodeId,
    /// The first node after this subtree.
    pub end: NodeId,
    pub first_leaf: LeafId,
    /// The first leaf after this subtree.
    pub end_leaf: LeafId,
    /// The weight of the leaves below.
    pub weight: Weight,
    /// The cost of this node and its ancestors: what a bin pays to reach it.
    pub path_cost: Cost,
}

impl Node {
    pub fn leaves(&self) -> Range<usize> {
        self.first_leaf.index()..self.end_leaf.index()
    }

    pub fn holds(&self, leaf: LeafId) -> bool {
        self.first_leaf <= leaf && leaf < self.end_leaf
    }
}

/// Something that hangs under a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Child {
    Node(NodeId),
    Leaf(LeafId),
}

/// A tree with weights on its leaves and costs on its internal nodes, in arrays that their ids index.
#[derive(Clone, Debug, Default)]
pub struct Tree {
    pub(super) nodes: Vec<Node>,
    pub(super) node_rows: Vec<RowId>,
    pub(super) weights: Vec<Weight>,
    pub(super) leaf_parents: Vec<NodeId>,
    pub(super) leaf_rows: Vec<RowId>,
}

impl Tree {
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The row that each node came from; `NONE` for the implicit root.
    pub fn node_rows(&self) -> &[RowId] {
        &self.node_rows
    }

    /// The weight of each leaf.
    pub fn weights(&self) -> &[Weight] {
        &self.weights
    }

    pub fn leaf_parents(&self) -> &[NodeId] {
        &self.leaf_parents
    }

    /// The row that each leaf came from.
    pub fn leaf_rows(&self) -> &[RowId] {
        &self.leaf_rows
    }

    pub fn leaf_count(&self) -> usize {
        self.weights.len()
    }

    pub fn total_weight(&self) -> Weight {
        self.nodes[NodeId::ROOT].weight
    }

    /// Every leaf, from left to right, interruptibly.
    pub fn leaf_ids(&self) -> impl Iterator<Item = LeafId> + use<> {
        (0..self.weights.len() as u32).map(LeafId).polled()
    }

    /// Every node, parents first, interruptibly.
    pub fn top_down(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.nodes.len() as u32).map(NodeId).polled()
    }

    /// Every node, children first, interruptibly.
    pub fn bottom_up(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.nodes.len() as u32).rev().map(NodeId).polled()
    }

    /// Whether the implicit root counts as an internal node, which it does when more than one thing hangs
    /// under it.
    pub fn root_counts(&self) -> bool {
        self.children(NodeId::ROOT).nth(1).is_some()
    }

    /// How much this node's dispersal counts.
    pub fn cost(&self, node: NodeId) -> Cost {
        self.nodes[node].path_cost - self.path_cost(self.nodes[node].parent)
    }

    /// The mean cost of the nodes that have one.
    pub fn usual_cost(&self) -> f64 {
        let mut sum: Cost = 0;
        let mut count: u64 = 0;
        for node in self.top_down() {
            let cost = self.cost(node);
            sum += cost;
            count += u64::from(cost > 0);
        }
        sum.max(1) as f64 / count.max(1) as f64
    }

    /// [`Node::path_cost`], and 0 for `NONE`.
    pub fn path_cost(&self, node: NodeId) -> Cost {
        self.nodes.get(node.index()).map_or(0, |node| node.path_cost)
    }

    /// Replaces the cost of every node. The implicit root is asked about only if it counts.
    /// The caller keeps the sum of the costs, times the number of leaves, below 2^63.
    pub fn set_costs(&mut self, cost_of: impl Fn(RowId) -> Cost) {
        let root_counts = self.root_counts();
        for node in self.top_down() {
            let cost = if node != NodeId::ROOT || root_counts { cost_of(self.node_rows[node]) } else { 0 };
            self.nodes[node].path_cost = self.path_cost(self.nodes[node].parent) + cost;
        }
    }

    /// Gives each node a cost that depends on its row and on the cost that it has.
    pub fn change_costs(&mut self, change: impl Fn(RowId, Cost) -> Cost) {
        let costs: Vec<_> =
            self.top_down().map(|node| change(self.node_rows[node], self.cost(node))).collect();
        for node in self.top_down() {
            self.nodes[node].path_cost = self.path_cost(self.nodes[node].parent) + costs[node];
        }
    }

    /// A node's children, from left to right.
    pub fn children(&self, parent: NodeId) -> impl Iterator<Item = Child> {
        let Node { first_leaf: mut next_leaf, end_leaf, .. } = self.nodes[parent];
        let mut next_node = NodeId::new(parent.index() + 1);
        std::iter::from_fn(move || {
            if next_leaf == end_leaf {
                None
            } else if self.leaf_parents[next_leaf] == parent {
                let leaf = next_leaf;
                next_leaf = LeafId::new(leaf.index() + 1);
                Some(Child::Leaf(leaf))
            } else {
                let node = next_node;
                next_leaf = self.nodes[node].end_leaf;
                next_node = self.nodes[node].end;
                Some(Child::Node(node))
            }
        })
        .polled()
    }

    pub fn weight_of(&self, child: Child) -> Weight {
        match child {
            Child::Node(node) => self.nodes[node].weight,
            Child::Leaf(leaf) => self.weights[leaf],
        }
    }

    pub fn row_of(&self, child: Child) -> RowId {
        match child {
            Child::Node(node) => self.node_rows[node],
            Child::Leaf(leaf) => self.leaf_rows[leaf],
        }
    }

    pub fn leaves_of(&self, child: Child) -> Range<usize> {
        match child {
            Child::Node(node) => self.nodes[node].leaves(),
            Child::Leaf(leaf) => leaf.index()..leaf.index() + 1,
        }
    }

    /// The deepest node that holds all of a subtree's leaves.
    pub fn holder(&self, subtree: Child) -> NodeId {
        match subtree {
            Child::Leaf(leaf) => self.leaf_parents[leaf],
            Child::Node(top) => {
                let leaves = self.nodes[top].leaves();
                let chain = self.nodes[top.index()..].iter().take_while(|node| node.leaves() == leaves);
                NodeId::new(top.index() + chain.polled().count() - 1)
            }
        }
    }

    /// What it costs to end one run of leaves just before `leaf` and start another: the path to the
    /// common ancestor of `leaf` and its left neighbour. Linear time over all leaves together.
    pub fn cut_cost(&self, leaf: LeafId) -> Cost {
        let mut node = self.leaf_parents[leaf];
        while node.is_some() && self.nodes[node].first_leaf == leaf {
            node = self.nodes[node].parent;
        }
        self.path_cost(node)
    }
}
