//! Some of a bin's leaves as a tree of their own, to choose groups from.

use std::cmp::Reverse;

use super::state::State;
use crate::interrupt::sort_by_key;
use crate::{Child, LeafId, NodeId, Tree, Weight};

/// The tree over some leaves, with those of one unit as one leaf.
pub struct Lot<'l> {
    leaves: &'l [LeafId],
    pub tree: Tree,
}

impl<'l> Lot<'l> {
    pub fn new(state: &State, leaves: &'l [LeafId]) -> Self {
        let (tree, units) = (state.tree, state.units);
        let holder = |leaves: &[LeafId]| {
            state.ancestry.holding(tree.leaf_parents()[leaves[0]], leaves[leaves.len() - 1])
        };
        let atoms = leaves.chunk_by(|&a, &b| units.unit_of(a) == units.unit_of(b));
        let mut position = 0;
        let atoms = atoms.map(|atom| {
            position += atom.len();
            (LeafId::new(position - atom.len()), holder(atom), state.weigh(atom))
        });
        Self { leaves, tree: tree.select(holder(leaves), atoms) }
    }

    pub fn leaves_of(&self, child: Child) -> &'l [LeafId] {
        let atoms = self.tree.leaves_of(child);
        let position =
            |atom: usize| self.tree.leaf_rows().get(atom).map_or(self.leaves.len(), |row| row.index());
        &self.leaves[position(atoms.start)..position(atoms.end)]
    }

    /// A node as the whole tree knows it.
    pub fn outer(&self, node: NodeId) -> NodeId {
        NodeId(self.tree.node_rows()[node].0)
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
