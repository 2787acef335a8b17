//! A *lot* is some of a bin's leaves as a tree of their own, to choose groups from. Its leaves are
//! *atoms*: what it has of one unit, which moves as one.

use std::cmp::Reverse;

use super::state::State;
use crate::interrupt::{poll, sort_by_key};
use crate::{Child, LeafId, NodeId, RowId, Tree, Weight};

/// The tree over some leaves, with those of one unit as one leaf. It has only their parents and the
/// nodes where their paths meet, so its size does not depend on how deep they are.
pub struct Lot<'l> {
    leaves: &'l [LeafId],
    rows: Vec<Row>,
    pub tree: Tree,
}

/// What a row of the lot's tree stands for.
struct Row {
    /// Where the row's leaves start among the lot's.
    start: usize,
    /// The node of the whole tree that the row is or, if it is an atom, hangs under.
    node: NodeId,
}

/// Some children of one node of a lot.
pub struct Group {
    pub weight: Weight,
    pub children: Vec<Child>,
}

impl<'l> Lot<'l> {
    /// The lot of these leaves, which are in order.
    pub fn new(state: &State, leaves: &'l [LeafId]) -> Self {
        let whole = state.tree;
        let mut nodes = meeting_nodes(state, leaves).into_iter().peekable();

        // The rows are in preorder, which keeps the leaves in their order.
        let mut rows: Vec<Row> = Vec::new();
        let mut parents = Vec::new();
        let mut weights = Vec::new();
        let mut parent = RowId::NONE;
        let mut start = 0;
        for atom in state.atoms(leaves) {
            let holds_atom = |node: NodeId| whole.nodes()[node].holds(atom[0]);
            // Go up to a node that holds the atom, and then down to the deepest that does.
            while parent.is_some() && !holds_atom(rows[parent].node) {
                parent = parents[parent];
                poll();
            }
            while let Some(node) = nodes.next_if(|&node| holds_atom(node)) {
                parents.push(parent);
                parent = RowId::new(rows.len());
                rows.push(Row { start, node });
                weights.push(None);
                poll();
            }
            parents.push(parent);
            rows.push(Row { start, node: rows[parent].node });
            weights.push(Some(state.weigh(atom)));
            start += atom.len();
        }

        // A node bears the cost of the nodes that were left out between it and its parent.
        let mut tree = Tree::build(&parents, |row| weights[row]).expect("part of a tree is a tree");
        let path_cost = |row: RowId| if row.is_some() { whole.path_cost(rows[row].node) } else { 0 };
        tree.set_costs(|row| path_cost(row) - path_cost(parents[row]));
        Self { leaves, rows, tree }
    }

    /// The leaves of the whole tree that an atom or a subtree of the lot stands for.
    pub fn leaves_of(&self, child: Child) -> &'l [LeafId] {
        let atoms = self.tree.leaves_of(child);
        let start_of = |atom: usize| match self.tree.leaf_rows().get(atom) {
            Some(&row) => self.rows[row].start,
            None => self.leaves.len(),
        };
        &self.leaves[start_of(atoms.start)..start_of(atoms.end)]
    }

    /// A node, other than the implicit root, as the whole tree knows it.
    pub fn outer(&self, node: NodeId) -> NodeId {
        self.rows[self.tree.node_rows()[node]].node
    }

    /// Chooses children of `node` that weigh at most `most` together: all of them if they do, or else
    /// the heaviest that fit, until they reach `need`.
    pub fn group(&self, node: NodeId, need: Weight, most: Weight) -> Group {
        let mut children: Vec<_> =
            self.tree.children(node).filter(|&child| self.tree.weight_of(child) <= most).collect();
        sort_by_key(&mut children, |&child| (Reverse(self.tree.weight_of(child)), child));

        let all_fit = self.tree.nodes()[node].weight <= most;
        let mut weight = 0;
        children.retain(|&child| {
            let with_child = weight + self.tree.weight_of(child);
            let is_taken = all_fit || (weight < need && with_child <= most);
            if is_taken {
                weight = with_child;
            }
            is_taken
        });
        Group { weight, children }
    }
}

/// The nodes that a lot has, in preorder: the deepest above each atom, and above each two neighbouring atoms.
fn meeting_nodes(state: &State, leaves: &[LeafId]) -> Vec<NodeId> {
    let mut nodes = Vec::new();
    let mut add_meeting = |left: LeafId, right: LeafId| {
        let node = state.ancestry.holding(state.tree.leaf_parents()[left], right);
        if nodes.last() != Some(&node) {
            nodes.push(node);
        }
    };
    let mut previous = None;
    for atom in state.atoms(leaves) {
        if let Some(previous) = previous {
            add_meeting(previous, atom[0]);
        }
        add_meeting(atom[0], atom[atom.len() - 1]);
        previous = Some(atom[0]);
    }
    sort_by_key(&mut nodes, |&node| node);
    nodes.dedup();
    nodes
}
