//! A *lot* is some of a bin's leaves as a tree of their own, to choose groups from. Its leaves are
//! *atoms*: what it has of one unit, which moves as one.

use std::cmp::Reverse;

use super::state::State;
use crate::interrupt::{Polled, poll, sort_by_key};
use crate::{Child, LeafId, NodeId, RowId, Tree, Weight};

/// The tree over some leaves, with those of one unit as one leaf. It has only their parents and the
/// nodes where their paths meet, so its size does not depend on how deep they are.
pub struct Lot<'l> {
    leaves: &'l [LeafId],
    /// For each row of `tree`: where it starts in `leaves`, and the node that it is or hangs under.
    rows: Vec<(usize, NodeId)>,
    pub tree: Tree,
}

impl<'l> Lot<'l> {
    pub fn new(state: &State, leaves: &'l [LeafId]) -> Self {
        let (whole, units) = (state.tree, state.units);
        let meeting = |a: LeafId, b: LeafId| state.ancestry.holding(whole.leaf_parents()[a], b);
        let atoms = || leaves.chunk_by(|&a, &b| units.unit_of(a) == units.unit_of(b)).polled();
        let (mut nodes, mut previous) = (Vec::new(), None);
        for atom in atoms() {
            let between = previous.replace(atom[0]).map(|previous| meeting(previous, atom[0]));
            for node in between.into_iter().chain([meeting(atom[0], atom[atom.len() - 1])]) {
                if nodes.last() != Some(&node) {
                    nodes.push(node);
                }
            }
        }
        sort_by_key(&mut nodes, |&node| node);
        nodes.dedup();

        // Rows in preorder, which keeps the leaves in their order.
        let (mut rows, mut parents, mut weights) = (Vec::<(usize, NodeId)>::new(), Vec::new(), Vec::new());
        let (mut nodes, mut open, mut position) = (nodes.into_iter().peekable(), RowId::NONE, 0);
        for atom in atoms() {
            while open.is_some() && !whole.nodes()[rows[open].1].holds(atom[0]) {
                open = parents[open];
                poll();
            }
            while let Some(node) = nodes.next_if(|&node| whole.nodes()[node].holds(atom[0])) {
                parents.push(std::mem::replace(&mut open, RowId::new(rows.len())));
                rows.push((position, node));
                weights.push(None);
                poll();
            }
            parents.push(open);
            rows.push((position, rows[open].1));
            weights.push(Some(state.weigh(atom)));
            position += atom.len();
        }
        let mut tree = Tree::build(&parents, |row| weights[row]).expect("part of a tree is a tree");
        let path_cost = |row: RowId| if row.is_some() { whole.path_cost(rows[row].1) } else { 0 };
        tree.set_costs(|row| path_cost(row) - path_cost(parents[row]));
        Self { leaves, rows, tree }
    }

    pub fn leaves_of(&self, child: Child) -> &'l [LeafId] {
        let atoms = self.tree.leaves_of(child);
        let position =
            |atom: usize| self.tree.leaf_rows().get(atom).map_or(self.leaves.len(), |&row| self.rows[row].0);
        &self.leaves[position(atoms.start)..position(atoms.end)]
    }

    /// A node, other than the implicit root, as the whole tree knows it.
    pub fn outer(&self, node: NodeId) -> NodeId {
        self.rows[self.tree.node_rows()[node]].1
    }

    /// Heaviest first, children of `node` up to `most` in all, until they reach `need`.
    pub fn group(&self, node: NodeId, need: Weight, most: Weight) -> (Weight, Vec<Child>) {
        let mut children: Vec<_> =
            self.tree.children(node).filter(|&child| self.tree.weight_of(child) <= most).collect();
        sort_by_key(&mut children, |&child| (Reverse(self.tree.weight_of(child)), child));
        let (mut sum, all) = (0, self.tree.nodes()[node].weight <= most);
        children.retain(|&child| {
            let take = all || (sum < need && sum + self.tree.weight_of(child) <= most);
            sum += if take { self.tree.weight_of(child) } else { 0 };
            take
        });
        (sum, children)
    }
}
