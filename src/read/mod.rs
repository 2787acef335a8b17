//! From tables to a [`Dataset`]: the core's tree, and the way back from its numbers to the user's keys.

mod costs;
pub mod footprint;
mod keys;
mod numbered;
mod numbers;
mod rules;
mod table;
mod weights;

pub use keys::{Keys, SortedKeys};
pub use numbered::Numbered;
pub use rules::rules;

use sbp_core::decimal::Unit;
use sbp_core::interrupt::Polled;
use sbp_core::{LeafId, RowId, Tree};

use crate::pg::Cell;
use crate::phase::Phase;
use crate::resolve::{Orphans, Request};
use crate::wording;
use table::Table;
use weights::Weights;

pub struct Dataset {
    pub tree: Tree,
    pub rows: RowKeys,
    /// What one unit of the tree's weights stands for.
    pub unit: Unit,
    /// And one unit of its costs.
    pub cost_unit: Unit,
    /// For the rows of the tree's table.
    labels: Option<Keys>,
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

    /// The keys of the tree's table, and the row of the first.
    fn of_tree(&self) -> (&SortedKeys, usize) {
        self.nodes.as_ref().map_or((&self.leaves, 0), |nodes| (nodes, self.leaves.len()))
    }

    #[inline]
    pub fn cell(&self, row: RowId) -> Cell<'_> {
        let (keys, index) = self.locate(row);
        Cell::Typed(keys.of, keys.get(index))
    }

    pub fn text(&self, row: RowId) -> String {
        let (keys, index) = self.locate(row);
        keys.of.show(keys.get(index))
    }

    /// The key as a message shows it.
    pub fn show(&self, row: RowId) -> String {
        let (keys, index) = self.locate(row);
        keys.show(index)
    }
}

impl Dataset {
    pub fn read(request: &Request) -> Self {
        let orphans_are_roots = request.options.orphans == Orphans::Root;
        let mut tree = Table::read(&request.tree);
        let leaf_table = request.leaf_table.as_ref().map(|source| (source, Table::read(source)));

        let mut phase = Phase::start();
        let mut parents = tree.take_parents(&request.tree, None, orphans_are_roots);
        let (costs, labels) = (tree.costs.take(), tree.labels.take());
        let (leaves, nodes) = match leaf_table {
            None => (tree, None),
            Some((source, mut leaves)) => {
                let of_leaves = leaves.take_parents(source, Some(&tree), orphans_are_roots);
                let of_nodes = std::mem::replace(&mut parents, of_leaves);
                parents.reserve_exact(of_nodes.len());
                parents.extend(of_nodes);
                for parent in parents.iter_mut().polled().filter(|parent| parent.is_some()) {
                    *parent = RowId::new(parent.index() + leaves.keys.len());
                }
                (leaves, Some(tree.keys))
            }
        };
        phase.done("link parents", parents.len());

        let rows = RowKeys { leaves: leaves.keys, nodes };
        let weights = Weights::new(request, &rows.leaves, leaves.weights, &parents);
        let mut tree = Tree::build(&parents, |row| weights.of(row)).unwrap_or_else(|error| {
            wording::of_tree(&error, &request.tree.name, |row| rows.show(row)).raise()
        });
        let cost_unit =
            costs.map_or(Unit::ONE, |costs| costs::apply(&mut tree, &rows, &costs, &request.tree.name));
        phase.done("build tree", parents.len());
        Self { tree, rows, unit: weights.unit, cost_unit, labels, bins: leaves.bins }
    }

    /// A row's `label_col`, if it has one.
    pub fn label(&self, row: RowId) -> Option<String> {
        let labels = self.labels.as_ref().filter(|_| row.is_some())?;
        Some(labels.of.show(labels.get(row.index().checked_sub(self.rows.of_tree().1)?)))
            .filter(|label| !label.is_empty())
    }

    pub fn show_leaf(&self, leaf: LeafId) -> String {
        self.rows.show(self.tree.leaf_rows()[leaf])
    }

    /// A leaf's `bin_col`, as found.
    pub fn stored_bin(&self, row: RowId) -> Option<i32> {
        self.bins[row]
    }
}
