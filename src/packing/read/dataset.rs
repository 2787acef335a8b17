//! The rows of a request, as a tree that the core can pack.

use sbp_core::decimal::Unit;
use sbp_core::interrupt::Polled;
use sbp_core::{LeafId, RowId, Tree, Weight};

use super::keys::Keys;
use super::row_keys::{NodeKeys, RowKeys};
use super::table::Table;
use super::weights::Weights;
use super::{costs, errors};
use crate::packing::resolve::Request;
use crate::pg::Phase;
use crate::pg::memory::Advice;

const TRY_THE_MAP: &str = "Call sbp_bin_map, which takes the same arguments \
                           and needs memory for the tree only. \
                           Or have a superuser raise sbp.max_memory.";

/// The name of an option, and the key of a node that it names.
pub type Rule = (&'static str, String);

/// The core's tree, with what it takes to put the core's answers in the user's keys and units.
pub struct Dataset {
    pub tree: Tree,
    pub rows: RowKeys,
    /// What one unit of the tree's weights stands for.
    pub unit: Unit,
    /// What one unit of the tree's costs stands for.
    pub cost_unit: Unit,
    /// What every row's weight is known to be a multiple of, where each leaf stands for many rows.
    pub step: Option<Weight>,
    /// The highest bin that a row has, if bins were read.
    pub last_bin: i32,
    /// The rules that a layout could not keep, and goes on without.
    pub waived: Vec<Rule>,
    /// The `label_col` of each row of the tree's table, if it was read.
    labels: Option<Keys>,
    /// The `bin_col` of each row, if it was read.
    bins: Vec<Option<i32>>,
    /// While the rows of a leaf table are held, running out of memory suggests `sbp_bin_map`.
    _advice: Option<Advice>,
}

impl Dataset {
    /// Reads every row of the request's tables, and builds the tree.
    pub fn read(request: &Request) -> Self {
        let orphans = request.options.orphans;
        let Table { keys, links, mut weights, mut bins, costs, labels } = Table::read(&request.tree);
        let advice = if request.leaf_table.is_some() { Some(Advice::new(TRY_THE_MAP)) } else { None };
        let leaf_table = request.leaf_table.as_ref().map(Table::read);

        let mut phase = Phase::start();
        let (nodes, mut parents) = links.into_nodes(keys, &request.tree, orphans);
        let mut leaf_keys = None;
        if let Some(leaves) = leaf_table {
            let leaf_parents = leaves.links.into_parents(&leaves.keys, request.leaves(), &nodes, orphans);
            parents = leaves_first(leaf_parents, parents);
            weights = leaves.weights;
            bins = leaves.bins;
            leaf_keys = Some(leaves.keys);
        }
        phase.done("link parents", parents.len());

        let rows = RowKeys { leaf_table: leaf_keys, nodes };
        let weights = Weights::new(request, rows.leaves(), weights, &parents);
        let mut tree = build_tree(&parents, |row| weights.of(row), &rows, request);
        let cost_unit = match costs {
            Some(costs) => costs::apply(&mut tree, &rows, &costs, &request.tree.name),
            None => Unit::ONE,
        };
        phase.done("build tree", parents.len());

        Self {
            tree,
            rows,
            unit: weights.scale.unit,
            cost_unit,
            step: None,
            last_bin: bins.iter().polled().flatten().copied().max().unwrap_or(0),
            waived: Vec::new(),
            labels,
            bins,
            _advice: advice,
        }
    }

    /// A dataset that has the keys of the nodes, and an empty tree for sums to be planted in.
    pub(super) fn unplanted(nodes: NodeKeys, labels: Option<Keys>, unit: Unit) -> Self {
        Self {
            tree: Tree::default(),
            rows: RowKeys { leaf_table: None, nodes },
            unit,
            cost_unit: Unit::ONE,
            step: None,
            last_bin: 0,
            waived: Vec::new(),
            labels,
            bins: Vec::new(),
            _advice: None,
        }
    }

    /// A row's `label_col`, if it has one.
    pub fn label(&self, row: RowId) -> Option<String> {
        let labels = self.labels.as_ref()?;
        let label = labels.of.show(labels.get(self.rows.in_tree_table(row)?));
        if label.is_empty() { None } else { Some(label) }
    }

    /// A leaf's key as a message shows it.
    pub fn show_leaf(&self, leaf: LeafId) -> String {
        self.rows.show(self.tree.leaf_rows()[leaf])
    }

    /// A leaf's `bin_col`, as found.
    pub fn stored_bin(&self, row: RowId) -> Option<i32> {
        self.bins[row]
    }
}

/// Joins the parents of two tables, which both point into the tree's, and renumbers them for rows that are
/// in the order of [`RowKeys`].
fn leaves_first(leaf_parents: Vec<RowId>, node_parents: Vec<RowId>) -> Vec<RowId> {
    let first_node = leaf_parents.len();
    let mut parents = leaf_parents;
    parents.reserve_exact(node_parents.len());
    parents.extend(node_parents);
    for parent in parents.iter_mut().polled() {
        if parent.is_some() {
            *parent = RowId::new(parent.index() + first_node);
        }
    }
    parents
}

/// Builds the core's tree, or raises the error for a cycle or too much weight.
pub fn build_tree(
    parents: &[RowId],
    weight: impl Fn(RowId) -> Option<Weight>,
    rows: &RowKeys,
    request: &Request,
) -> Tree {
    Tree::build(parents, weight)
        .unwrap_or_else(|error| errors::of_tree(&error, &request.tree.name, |row| rows.show(row)).raise())
}
