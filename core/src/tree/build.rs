//! From parent pointers to a [`Tree`], in linear time.

use super::error::TreeError;
use super::structure::{MAX_TOTAL_WEIGHT, Node, Tree};
use crate::interrupt::{Polled, filled, poll};
use crate::{LeafId, NodeId, RowId, Weight};

/// Flags beside a row's id, which spare the walk a cache miss for each leaf.
const HAS_CHILDREN: u32 = 1 << 31;
const IS_LEAF: u32 = 1 << 30;
/// Shifted right by this much, the flags fit in a byte.
const FLAG_SHIFT: u32 = 24;

impl Tree {
    /// The most rows that a tree can be built from. The flags take the higher bits of a row's id.
    pub const MOST_ROWS: usize = IS_LEAF as usize;

    /// Builds the tree in which row `i` hangs under `parents[i]`, or under the implicit root if that
    /// is `NONE`. Siblings keep the order of their rows, and every node costs 1.
    ///
    /// `leaf_weight` says whether a row is a leaf, and how heavy. A leaf that has
    /// children too becomes its own first leaf. Nodes with no leaf below them are left out.
    /// There are at most [`Self::MOST_ROWS`] rows.
    pub fn build(
        parents: &[RowId],
        leaf_weight: impl Fn(RowId) -> Option<Weight>,
    ) -> Result<Self, TreeError> {
        assert!(parents.len() <= Self::MOST_ROWS);
        let children = Children::new(parents, |row| leaf_weight(row).is_some());
        let mut tree = Self::with_room_for(children.parent_count + 1, children.leaf_count);

        // A depth-first walk. The stack has the children yet to be visited of each open node.
        let mut reached = 0;
        let mut node = tree.open(NodeId::NONE, RowId::NONE);
        let mut stack = vec![children.of(parents.len())];
        for _step in (0u64..).polled() {
            let Some(siblings) = stack.last_mut() else { break };
            let Some(position) = siblings.next() else {
                stack.pop();
                node = tree.close(node);
                continue;
            };
            reached += 1;
            let entry = children.entries[position as usize];
            let row = RowId(entry & !(HAS_CHILDREN | IS_LEAF));
            if entry & HAS_CHILDREN != 0 {
                node = tree.open(node, row);
                stack.push(children.of(row.index()));
            }
            if entry & IS_LEAF != 0 {
                tree.add_leaf(node, row);
            }
        }
        if reached < parents.len() {
            return Err(TreeError::Cycle(find_cycle(parents)));
        }
        drop(children);
        drop(stack);

        // In a loop of their own the lookups overlap, where in the walk each would be waited for.
        let weights = tree.leaf_rows.iter().polled().map(|&row| leaf_weight(row).unwrap_or(0)).collect();
        tree.set_weights(weights)?;
        tree.set_costs(|_| 1);
        Ok(tree)
    }

    fn with_room_for(nodes: usize, leaves: usize) -> Self {
        Self {
            nodes: Vec::with_capacity(nodes),
            node_rows: Vec::with_capacity(nodes),
            weights: Vec::new(),
            leaf_parents: Vec::with_capacity(leaves),
            leaf_rows: Vec::with_capacity(leaves),
        }
    }

    /// Starts a node. What is added until it is closed lies inside it.
    pub(super) fn open(&mut self, parent: NodeId, row: RowId) -> NodeId {
        self.nodes.push(Node {
            parent,
            end: NodeId::NONE,
            first_leaf: LeafId::new(self.leaf_rows.len()),
            end_leaf: LeafId::NONE,
            weight: 0,
            path_cost: 0,
        });
        self.node_rows.push(row);
        NodeId::new(self.nodes.len() - 1)
    }

    #[inline]
    pub(super) fn add_leaf(&mut self, parent: NodeId, row: RowId) {
        self.leaf_parents.push(parent);
        self.leaf_rows.push(row);
    }

    /// Ends a node, drops it if it holds no leaf, and returns its parent.
    pub(super) fn close(&mut self, id: NodeId) -> NodeId {
        self.nodes[id].end = NodeId::new(self.nodes.len());
        self.nodes[id].end_leaf = LeafId::new(self.leaf_rows.len());
        let node = self.nodes[id];
        if node.parent.is_some() && node.leaves().is_empty() {
            self.nodes.pop();
            self.node_rows.pop();
        }
        node.parent
    }

    /// Gives the leaves their weights, once every node is closed.
    pub(super) fn set_weights(&mut self, weights: Vec<Weight>) -> Result<(), TreeError> {
        if weights.iter().polled().map(|&weight| u128::from(weight)).sum::<u128>() > MAX_TOTAL_WEIGHT.into() {
            return Err(TreeError::TotalWeight);
        }
        for (&parent, &weight) in self.leaf_parents.iter().zip(&weights).polled() {
            self.nodes[parent].weight += weight;
        }
        for node in self.bottom_up().filter(|&node| node != NodeId::ROOT) {
            let Node { parent, weight, .. } = self.nodes[node];
            self.nodes[parent].weight += weight;
        }
        self.weights = weights;
        Ok(())
    }
}

/// The rows grouped by parent. The implicit root's group comes last.
struct Children {
    /// Where each group starts in `entries`, and at last where they all end.
    starts: Vec<u32>,
    /// Rows with their flags.
    entries: Vec<u32>,
    parent_count: usize,
    leaf_count: usize,
}

impl Children {
    fn new(parents: &[RowId], is_leaf: impl Fn(RowId) -> bool) -> Self {
        let group = |parent: RowId| parent.index().min(parents.len());
        let mut starts = filled(0u32, parents.len() + 2);
        for &parent in parents.iter().polled() {
            starts[group(parent)] += 1;
        }

        let mut parent_count = 0;
        let mut leaf_count = 0;
        let mut flags = Vec::with_capacity(parents.len());
        for row in (0..parents.len()).polled() {
            let has_children = starts[row] > 0;
            let is_leaf = is_leaf(RowId::new(row));
            parent_count += usize::from(has_children);
            leaf_count += usize::from(is_leaf);
            let bits = u32::from(has_children) * HAS_CHILDREN + u32::from(is_leaf) * IS_LEAF;
            flags.push((bits >> FLAG_SHIFT) as u8);
        }

        // A counting sort: the counts become the ends of the groups, and each group is filled from its end.
        let mut end = 0;
        for start in starts.iter_mut().polled() {
            end += *start;
            *start = end;
        }
        let mut entries = filled(0, parents.len());
        for (row, &parent) in parents.iter().enumerate().rev().polled() {
            let start = &mut starts[group(parent)];
            *start -= 1;
            entries[*start as usize] = row as u32 | u32::from(flags[row]) << FLAG_SHIFT;
        }
        Self { starts, entries, parent_count, leaf_count }
    }

    /// The positions in `entries` of one group's rows.
    fn of(&self, group: usize) -> std::ops::Range<u32> {
        self.starts[group]..self.starts[group + 1]
    }
}

/// Returns one cycle, starting at its first row. There must be one.
fn find_cycle(parents: &[RowId]) -> Vec<RowId> {
    // For each row, the start of the first walk upwards that reached it.
    let mut seen_from = filled(RowId::NONE, parents.len());
    for start in (0..parents.len()).map(RowId::new).polled() {
        let mut row = start;
        while row.is_some() && seen_from[row].is_none() {
            seen_from[row] = start;
            row = parents[row];
            poll();
        }
        if row.is_some() && seen_from[row] == start {
            return cycle_through(parents, row);
        }
    }
    unreachable!("a row that the root does not reach leads to a cycle")
}

/// The cycle that `entry` is on, starting at its first row.
fn cycle_through(parents: &[RowId], entry: RowId) -> Vec<RowId> {
    let mut cycle = vec![entry];
    let mut row = parents[entry];
    while row != entry {
        cycle.push(row);
        row = parents[row];
        poll();
    }
    let first = (0..cycle.len()).min_by_key(|&position| cycle[position]).unwrap_or(0);
    cycle.rotate_left(first);
    cycle
}
