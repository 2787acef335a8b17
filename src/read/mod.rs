//! From tables to a [`Dataset`]: the core's tree, and the way back from its numbers to the user's keys.

mod keys;
mod numbers;
mod table;
mod weights;

pub use keys::{Distinct, Keys, SortedKeys};

use sbp_core::decimal::Unit;
use sbp_core::interrupt::Polled;
use sbp_core::{LeafId, RowId, Tree};

use crate::resolve::Request;
use crate::wording;
use table::Table;
use weights::Weights;

pub struct Dataset {
    pub tree: Tree,
    pub rows: RowKeys,
    /// What one unit of the tree's weights stands for.
    pub unit: Unit,
    /// `bin_col` by row, if it was read.
    bins: Vec<Option<i32>>,
}

/// The rows of the leaves' table come first, in key order; then those of the tree's, if it is another.
pub struct RowKeys {
    pub leaves: SortedKeys,
    nodes: Option<SortedKeys>,
}

impl RowKeys {
    /// The column that holds a row's key, and its position there.
    pub fn locate(&self, row: RowId) -> (&Keys, usize) {
        match (&self.nodes, row.index().checked_sub(self.leaves.len())) {
            (Some(nodes), Some(index)) => (nodes, index),
            _ => (&self.leaves, row.index()),
        }
    }

    pub fn show(&self, row: RowId) -> String {
        let (keys, index) = self.locate(row);
        keys.show(index)
    }
}

impl Dataset {
    pub fn read(request: &Request) -> Self {
        let orphans_are_roots = request.options.orphans_are_roots;
        let mut tree = Table::read(&request.tree);
        let mut parents = tree.take_parents(&request.tree, None, orphans_are_roots);
        let (leaves, nodes) = match &request.leaf_table {
            None => (tree, None),
            Some(source) => {
                let mut leaves = Table::read(source);
                let node_parents = std::mem::replace(
                    &mut parents,
                    leaves.take_parents(source, Some(&tree), orphans_are_roots),
                );
                parents.extend(node_parents);
                for parent in parents.iter_mut().polled().filter(|parent| parent.is_some()) {
                    *parent = RowId::new(parent.index() + leaves.keys.len());
                }
                (leaves, Some(tree.keys))
            }
        };

        let rows = RowKeys { leaves: leaves.keys, nodes };
        let weights = Weights::new(request, &rows.leaves, leaves.weights, &parents);
        let tree = Tree::build(&parents, |row, _| weights.of(row)).unwrap_or_else(|error| {
            wording::of_tree(&error, &request.tree.name, |row| rows.show(row)).raise()
        });
        Self { tree, rows, unit: weights.unit, bins: leaves.bins }
    }

    pub fn show_leaf(&self, leaf: LeafId) -> String {
        self.rows.show(self.tree.leaf_rows()[leaf])
    }

    /// A leaf's `bin_col`, as found.
    pub fn stored_bin(&self, leaf: LeafId) -> Option<i32> {
        self.bins[self.tree.leaf_rows()[leaf]]
    }
}
