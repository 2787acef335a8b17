//! A leaf table as sums by parent, so that memory follows the tree and not the rows.
//!
//! [`sbp_core::groups`] says what groups, slices and chunks are. Any of them can be *planted* as the leaves
//! of the dataset's tree.

mod look;
mod query;

use std::ops::Range;

use sbp_core::decimal::Unit;
use sbp_core::groups::{Slicer, Sum};
use sbp_core::interrupt::{Polled, filled, sort_by_key};
use sbp_core::{Cost, LeafId, NodeId, RowId, Tree};

use super::numbers::Numbers;
use super::table::Table;
use super::weights::Scale;
use super::{Dataset, Keys, Numbered, RowKeys, costs};
use crate::packing::resolve::{Orphans, Request};
use crate::packing::wording::{self, some_of};
use crate::pg::Failure;
use crate::pg::Phase;

/// The rows under one node; and in one bin, if bins are read.
pub struct Group {
    /// `NONE` for rows without a parent.
    pub node: RowId,
    /// They name their node by a path that is not its key, or by one that no row has.
    pub by_path: bool,
    pub bin: Option<i32>,
    pub sum: Sum,
    /// What they have as their parent: positions in [`Sums::parent_numbers`].
    parents: Range<u32>,
}

/// A whole group, a slice or a chunk.
#[derive(Clone, Copy)]
pub struct Item {
    pub group: u32,
    pub sum: Sum,
    /// For a chunk, the position of its first key in [`Sums::first_keys`].
    pub first_key: Option<u32>,
}

pub struct Sums<'a> {
    pub request: &'a Request,
    pub data: Dataset,
    /// By row of the tree.
    pub node_parents: Vec<RowId>,
    /// In the order of their nodes.
    pub groups: Vec<Group>,
    /// What is planted: by group, and chunks in key order.
    pub items: Vec<Item>,
    pub first_keys: Keys,
    /// The distinct values of the parent column, and for each group the numbers of its own.
    pub parents: Keys,
    parent_numbers: Vec<u32>,
    /// What is wrong, if rows were tolerated whose parent is missing. Those without a bin are left out.
    pub orphans: Option<Failure>,
    has_holders: bool,
    scale: Scale,
    costs: Option<Numbers>,
}

impl<'a> Sums<'a> {
    /// Plants the whole groups.
    pub fn read(request: &'a Request) -> Self {
        let (leaves, orphans) = (request.leaves(), request.options.orphans);
        let Table { keys, links, costs, labels, .. } = Table::read(&request.tree);
        let (nodes, node_parents) = links.into_nodes(keys, &request.tree, orphans);
        let query::Lines { parents, mut lines, scale } = query::read(request);

        let mut phase = Phase::start();
        // A layout's lookups join its leaves to the tree by key.
        let by_key = nodes.keys.find_all(&parents);
        let found = if request.is_tolerant { by_key.clone() } else { nodes.find_all(&parents) };
        let is_missing =
            |at: usize| at < parents.len() && !found[at].is_some() && !nodes.means_root(&parents, at);
        let missing = || (0..parents.len()).polled().filter(|&at| is_missing(at));
        let orphans = (orphans == Orphans::Error && missing().next().is_some()).then(|| {
            wording::rows::missing_parents(
                leaves,
                format!("Parents: {}.", some_of(missing(), |at| parents.show(at))),
            )
        });
        match &orphans {
            Some(failure) if !request.is_tolerant => failure.clone().raise(),
            Some(_) => lines.retain(|line| line.bin >= Some(0) || !is_missing(line.parent as usize)),
            None => {}
        }
        // Paths that are equal as keys name one group, even where partitions spell them differently.
        let spellings = if nodes.keyed_by_path { parents.sorted().0.find_all(&parents) } else { Vec::new() };
        let key = |line: &query::Line| {
            let node = found.get(line.parent as usize).copied().unwrap_or(RowId::NONE);
            let by_path = node.is_some() && !by_key[line.parent as usize].is_some();
            (node, by_path.then(|| spellings[line.parent as usize]), line.bin)
        };
        sort_by_key(&mut lines, key);
        let mut done = 0;
        let group = |lines: &[query::Line]| {
            let ((node, path, bin), mut sum) = (key(&lines[0]), Sum::default());
            lines.iter().polled().for_each(|line| sum.add(line.sum));
            done += lines.len() as u32;
            Group { node, by_path: path.is_some(), bin, sum, parents: done - lines.len() as u32..done }
        };
        let groups: Vec<_> = lines.chunk_by(|a, b| key(a) == key(b)).polled().map(group).collect();

        let usual = groups.iter().polled().map(|group| group.sum.heaviest).max().unwrap_or(0);
        let all_equal = groups.iter().polled().all(|it| it.sum.has_equal_rows() && it.sum.heaviest == usual);
        let data = Dataset {
            tree: Tree::default(),
            rows: RowKeys { leaf_table: None, nodes },
            unit: scale.unit,
            cost_unit: Unit::ONE,
            step: Some(if all_equal { usual.max(1) } else { 1 }),
            last_bin: groups.iter().polled().filter_map(|group| group.bin).max().unwrap_or(0),
            waived: Vec::new(),
            bins: Vec::new(),
            _advice: None,
            labels,
        };
        let parent_numbers = lines.into_iter().polled().map(|line| line.parent).collect();
        let (items, first_keys) = (Vec::new(), Keys::new(leaves.id_type));
        let mut sums = Self {
            request,
            data,
            node_parents,
            groups,
            items,
            first_keys,
            parents,
            parent_numbers,
            orphans,
            has_holders: false,
            scale,
            costs,
        };
        sums.plant(sums.whole_groups().collect());
        phase.done("build tree", sums.node_parents.len());
        sums
    }

    fn whole_groups(&self) -> impl Iterator<Item = Item> {
        (0..).zip(&self.groups).polled().map(|(group, it)| Item { group, sum: it.sum, first_key: None })
    }

    pub fn plant_slices(&mut self, slicer: &Slicer) {
        let mut items = Vec::new();
        for whole in self.whole_groups() {
            slicer.slice(whole.sum, |sum| items.push(Item { sum, ..whole }));
        }
        if items.len() > self.groups.len() || self.items.len() > self.groups.len() {
            self.plant(items);
        }
    }

    /// The tree's rows are the nodes, then the items, then the holders.
    ///
    /// A node that is split anyway could have its own rows cut for nothing, which would make the map longer
    /// and need a look at those rows. So there the items hang under a *holder*, a node that costs a little.
    /// Rows that have bins get none, since keeping them with their newcomers would cost moves.
    fn plant(&mut self, items: Vec<Item>) {
        (self.data.tree, self.items) = (Tree::default(), items);
        let (first_item, first_holder) =
            (self.node_parents.len(), self.node_parents.len() + self.items.len());
        let mut is_parent = filled(false, first_item);
        self.node_parents
            .iter()
            .polled()
            .filter(|node| node.is_some())
            .for_each(|&node| is_parent[node] = true);
        let (mut parents, mut holders) = (self.node_parents.clone(), Vec::new());
        let node = |item: &Item| self.groups[item.group as usize].node;
        for items in self.items.chunk_by(|a, b| node(a) == node(b)).polled() {
            let mut parent = node(&items[0]);
            if self.data.last_bin == 0 && items.len() > 1 && is_parent.get(parent.index()) == Some(&true) {
                holders.push(parent);
                parent = RowId::new(first_holder + holders.len() - 1);
            }
            parents.extend(items.iter().polled().map(|_| parent));
        }
        parents.extend_from_slice(&holders);

        let weight = |row: RowId| Some(self.items.get(row.index().checked_sub(first_item)?)?.sum.weight);
        let mut tree = super::build(&parents, weight, &self.data.rows, self.request);
        if let Some(costs) = &self.costs {
            self.data.cost_unit = costs::apply(&mut tree, &self.data.rows, costs, &self.request.tree.name);
        }
        if !holders.is_empty() {
            let is_holder = |row: RowId| row.is_some() && row.index() >= first_holder;
            tree.change_costs(|row, cost| if is_holder(row) { 1 } else { cost * costs::HEADROOM as Cost });
        }
        (self.data.tree, self.has_holders) = (tree, !holders.is_empty());
    }

    /// A node's cost as the user gave it. That of a holder is 0.
    pub fn given_cost(&self, node: NodeId) -> Cost {
        self.data.tree.cost(node) / if self.has_holders { costs::HEADROOM as Cost } else { 1 }
    }

    /// The position in `items` of a leaf of the tree.
    pub fn item_of(&self, leaf: LeafId) -> usize {
        self.data.tree.leaf_rows()[leaf].index() - self.node_parents.len()
    }

    /// The values that a group's rows have as their parent, by their position in `parents`; `None` for NULL.
    pub fn parents_of(&self, group: &Group) -> impl Iterator<Item = Option<usize>> {
        let numbers = &self.parent_numbers[group.parents.start as usize..group.parents.end as usize];
        numbers.iter().map(|&number| (number != Numbered::NULL).then_some(number as usize))
    }
}
