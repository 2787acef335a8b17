//! From tables to a [`Dataset`]: the core's tree, and the way back from its numbers to the user's keys.

mod costs;
pub mod footprint;
mod keys;
mod numbered;
mod numbers;
mod paths;
mod row_keys;
mod rules;
mod select;
pub mod sums;
mod table;
mod weights;

pub use keys::{Keys, SortedKeys};
pub use numbered::Numbered;
pub use row_keys::{NodeKeys, RowKeys};
pub use rules::{Rule, isolated_rows, rule_row, rules};
pub use select::{in_bins, weight_of};

use sbp_core::decimal::Unit;
use sbp_core::interrupt::Polled;
use sbp_core::{LeafId, RowId, Tree, Weight};

use crate::packing::resolve::{Orphans, Request, Source};
use crate::packing::wording;
use crate::pg::Phase;
use crate::pg::memory::Advice;
use table::Table;
use weights::Weights;

const TRY_THE_MAP: &str = "Call sbp_bin_map, which takes the same arguments and needs memory for the tree only. \
                           Or have a superuser raise sbp.max_memory.";

pub struct Dataset {
    pub tree: Tree,
    pub rows: RowKeys,
    /// What one unit of the tree's weights stands for.
    pub unit: Unit,
    /// And one unit of its costs.
    pub cost_unit: Unit,
    /// What every row's weight is known to be a multiple of, where the tree's leaves stand for many rows each.
    pub step: Option<Weight>,
    /// The highest bin that a row has, if bins were read.
    pub last_bin: i32,
    /// The rules that a layout could not keep, and goes on without.
    pub waived: Vec<Rule>,
    /// For the rows of the tree's table.
    labels: Option<Keys>,
    /// `bin_col` by row, if it was read.
    bins: Vec<Option<i32>>,
    _advice: Option<Advice>,
}

impl Dataset {
    pub fn read(request: &Request) -> Self {
        let orphans = request.options.orphans;
        let Table { keys, links, mut weights, mut bins, costs, labels } = Table::read(&request.tree);
        let _advice = request.leaf_table.is_some().then(|| Advice::new(TRY_THE_MAP));
        let leaf_table = request.leaf_table.as_ref().map(|source| (source, Table::read(source)));

        let mut phase = Phase::start();
        let (nodes, mut parents) = links.into_nodes(keys, &request.tree, orphans);
        let leaf_table = leaf_table.map(|(source, leaves)| {
            let of_leaves = leaves.links.into_parents(&leaves.keys, source, &nodes, orphans);
            let of_nodes = std::mem::replace(&mut parents, of_leaves);
            parents.reserve_exact(of_nodes.len());
            parents.extend(of_nodes);
            for parent in parents.iter_mut().polled().filter(|parent| parent.is_some()) {
                *parent = RowId::new(parent.index() + leaves.keys.len());
            }
            (weights, bins) = (leaves.weights, leaves.bins);
            leaves.keys
        });
        phase.done("link parents", parents.len());

        let rows = RowKeys { leaf_table, nodes };
        let weights = Weights::new(request, rows.leaves(), weights, &parents);
        let mut tree = build(&parents, |row| weights.of(row), &rows, request);
        let cost_unit =
            costs.map_or(Unit::ONE, |costs| costs::apply(&mut tree, &rows, &costs, &request.tree.name));
        phase.done("build tree", parents.len());
        let (unit, last_bin) =
            (weights.scale.unit, bins.iter().polled().flatten().copied().max().unwrap_or(0));
        Self { tree, rows, unit, cost_unit, step: None, last_bin, waived: Vec::new(), labels, bins, _advice }
    }

    /// A row's `label_col`, if it has one.
    pub fn label(&self, row: RowId) -> Option<String> {
        let labels = self.labels.as_ref()?;
        Some(labels.of.show(labels.get(self.rows.in_tree_table(row)?))).filter(|label| !label.is_empty())
    }

    pub fn show_leaf(&self, leaf: LeafId) -> String {
        self.rows.show(self.tree.leaf_rows()[leaf])
    }

    /// A leaf's `bin_col`, as found.
    pub fn stored_bin(&self, row: RowId) -> Option<i32> {
        self.bins[row]
    }
}

/// The nodes of a tree's table, and the parent of each.
pub fn nodes(source: Source) -> (NodeKeys, Vec<RowId>) {
    let source = Source { cost: None, ..source };
    let Table { keys, links, .. } = Table::read(&source);
    links.into_nodes(keys, &source, Orphans::Root)
}

fn build(
    parents: &[RowId],
    weight: impl Fn(RowId) -> Option<Weight>,
    rows: &RowKeys,
    request: &Request,
) -> Tree {
    Tree::build(parents, weight)
        .unwrap_or_else(|error| wording::of_tree(&error, &request.tree.name, |row| rows.show(row)).raise())
}
