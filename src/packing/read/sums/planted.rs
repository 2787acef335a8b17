//! The groups of a leaf table, and the tree in which they or their parts are planted as leaves.

use sbp_core::groups::{Slicer, Sum};
use sbp_core::interrupt::{Polled, filled};
use sbp_core::{Cost, LeafId, NodeId, RowId, Tree, Weight};

use super::groups::{Group, Grouped, group_lines};
use super::query::{self, Lines};
use crate::packing::read::costs;
use crate::packing::read::dataset::{Dataset, build_tree};
use crate::packing::read::keys::Keys;
use crate::packing::read::numbered::Numbered;
use crate::packing::read::numbers::Numbers;
use crate::packing::read::table::Table;
use crate::packing::read::weights::Scale;
use crate::packing::resolve::Request;
use crate::pg::{Failure, Phase};

/// A whole group, a slice or a chunk.
#[derive(Clone, Copy)]
pub struct Item {
    /// The position of the item's group in [`Sums::groups`].
    pub group: u32,
    pub sum: Sum,
    /// For a chunk, the position of its first key in [`Sums::first_keys`].
    pub first_key: Option<u32>,
}

/// A tree, and the sums of the rows that hang under its nodes.
pub struct Sums<'a> {
    pub request: &'a Request,
    /// The dataset, whose leaves are the items.
    pub data: Dataset,
    /// The parent of each node.
    pub node_parents: Vec<RowId>,
    /// The groups, in the order of their nodes.
    pub groups: Vec<Group>,
    /// The items that are planted, group by group. The chunks of a group are in key order.
    pub items: Vec<Item>,
    /// The key at which each chunk starts.
    pub first_keys: Keys,
    /// The distinct values of the parent column.
    pub parents: Keys,
    /// The positions in `parents` of the values that the rows of each group have, group by group.
    parent_numbers: Vec<u32>,
    /// The error for rows whose parent is missing, if they were tolerated. Those without a bin are left out.
    pub orphans: Option<Failure>,
    /// Whether the tree has holders. [`Self::plant`] says what they are.
    has_holders: bool,
    pub(super) scale: Scale,
    costs: Option<Numbers>,
}

impl<'a> Sums<'a> {
    /// Reads the tree and the sums of the leaf table, and plants the whole groups.
    pub fn read(request: &'a Request) -> Self {
        let Table { keys, links, costs, labels, .. } = Table::read(&request.tree);
        let (nodes, node_parents) = links.into_nodes(keys, &request.tree, request.options.orphans);
        let Lines { parents, lines, scale } = query::read(request);

        let mut phase = Phase::start();
        let Grouped { groups, parent_numbers, orphans } = group_lines(request, &nodes, &parents, lines);
        let mut data = Dataset::unplanted(nodes, labels, scale.unit);
        data.step = Some(weight_step(&groups));
        data.last_bin = groups.iter().polled().filter_map(|group| group.bin).max().unwrap_or(0);

        let mut sums = Self {
            request,
            data,
            node_parents,
            groups,
            items: Vec::new(),
            first_keys: Keys::new(request.leaves().id_type),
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

    /// Each group as one item.
    pub(super) fn whole_groups(&self) -> impl Iterator<Item = Item> {
        let numbered = (0..).zip(&self.groups).polled();
        numbered.map(|(position, group)| Item { group: position, sum: group.sum, first_key: None })
    }

    /// Plants the slices of every group.
    pub fn plant_slices(&mut self, slicer: &Slicer) {
        let mut items = Vec::new();
        for whole in self.whole_groups() {
            slicer.slice(whole.sum, |sum| items.push(Item { sum, ..whole }));
        }
        // If the groups are whole both before and after, the tree stays as it is.
        if items.len() > self.groups.len() || self.items.len() > self.groups.len() {
            self.plant(items);
        }
    }

    /// Builds the tree anew with these leaves. Its rows are the nodes, then the items, then the holders.
    ///
    /// A node that is split anyway could have its own rows cut for nothing, which would make the map longer
    /// and need a look at those rows. So there the items hang under a *holder*, a node that costs a little.
    /// Rows that have bins get none, since keeping them with their newcomers would cost moves.
    pub(super) fn plant(&mut self, items: Vec<Item>) {
        // The old tree is freed before the new one is built.
        self.data.tree = Tree::default();
        self.items = items;
        let first_item = self.node_parents.len();
        let first_holder = first_item + self.items.len();
        let parents = self.row_parents(first_holder);
        let has_holders = parents.len() > first_holder;

        let weight = |row: RowId| {
            let item = self.items.get(row.index().checked_sub(first_item)?)?;
            Some(item.sum.weight)
        };
        let mut tree = build_tree(&parents, weight, &self.data.rows, self.request);
        if let Some(costs) = &self.costs {
            self.data.cost_unit = costs::apply(&mut tree, &self.data.rows, costs, &self.request.tree.name);
        }
        if has_holders {
            let is_holder = |row: RowId| row.is_some() && row.index() >= first_holder;
            tree.change_costs(|row, cost| if is_holder(row) { 1 } else { cost * costs::HEADROOM as Cost });
        }
        self.data.tree = tree;
        self.has_holders = has_holders;
    }

    /// The parent of each node, of each item, and of each holder that is needed.
    fn row_parents(&self, first_holder: usize) -> Vec<RowId> {
        let mut has_child_nodes = filled(false, self.node_parents.len());
        for &parent in self.node_parents.iter().polled() {
            if parent.is_some() {
                has_child_nodes[parent] = true;
            }
        }

        let mut parents = self.node_parents.clone();
        let mut holder_parents = Vec::new();
        let node_of = |item: &Item| self.groups[item.group as usize].node;
        for items in self.items.chunk_by(|a, b| node_of(a) == node_of(b)).polled() {
            let node = node_of(&items[0]);
            let needs_holder = self.data.last_bin == 0
                && items.len() > 1
                && has_child_nodes.get(node.index()) == Some(&true);
            let mut parent = node;
            if needs_holder {
                parent = RowId::new(first_holder + holder_parents.len());
                holder_parents.push(node);
            }
            parents.extend(items.iter().polled().map(|_| parent));
        }
        parents.extend_from_slice(&holder_parents);
        parents
    }

    /// A node's cost as the user gave it. For a holder this is 0.
    pub fn given_cost(&self, node: NodeId) -> Cost {
        let cost = self.data.tree.cost(node);
        if self.has_holders { cost / costs::HEADROOM as Cost } else { cost }
    }

    /// The position in `items` of a leaf of the tree.
    pub fn item_of(&self, leaf: LeafId) -> usize {
        self.data.tree.leaf_rows()[leaf].index() - self.node_parents.len()
    }

    /// The values that a group's rows have as their parent, by their position in `parents`; `None` for NULL.
    pub fn parents_of(&self, group: &Group) -> impl Iterator<Item = Option<usize>> {
        let numbers = &self.parent_numbers[group.lines.start as usize..group.lines.end as usize];
        numbers.iter().map(|&number| (number != Numbered::NULL).then_some(number as usize))
    }
}

/// What the weight of every row is known to be a multiple of: the weight that all have, or else 1.
fn weight_step(groups: &[Group]) -> Weight {
    let heaviest = groups.iter().polled().map(|group| group.sum.heaviest).max().unwrap_or(0);
    let all_equal =
        groups.iter().polled().all(|group| group.sum.has_equal_rows() && group.sum.heaviest == heaviest);
    if all_equal { heaviest.max(1) } else { 1 }
}
