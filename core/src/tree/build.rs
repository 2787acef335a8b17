//! From parent pointers to a [`Tree`], in linear time.

use super::{MAX_TOTAL_WEIGHT, Node, Tree};
use crate::interrupt::{Polled, filled};
use crate::{LeafId, NodeId, RowId, TreeError, Weight};

/// Flags beside a row's id, which spare the walk a cache miss for each leaf.
const HAS_CHILDREN: u32 = 1 << 31;
const IS_LEAF: u32 = 1 << 30;

impl Tree {
    pub const MOST_ROWS: usize = IS_LEAF as usize;

    /// Builds the tree in which row `i` hangs under `parents[i]`, or under the implicit root if that
    /// is `NONE`. Siblings keep the order of their rows, and every node costs 1.
    ///
    /// `leaf_weight` says whether a row is a leaf, and how heavy. One that has
    /// children too becomes its own first leaf. Nodes with no leaf below them are left out.
    /// There are at most [`Self::MOST_ROWS`] rows.
    pub fn build(
        parents: &[RowId],
        leaf_weight: impl Fn(RowId) -> Option<Weight>,
    ) -> Result<Self, TreeError> {
        assert!(parents.len() <= Self::MOST_ROWS);
        let children = Children::new(parents, |row| leaf_weight(row).is_some());
        let mut tree = Self::with_capacity(children.parent_count + 1, children.leaf_count);
        let mut reached = 0;
        let mut node = tree.open(NodeId::NONE, RowId::NONE);
        let mut stack = vec![children.of(parents.len())];
        for () in std::iter::repeat(()).polled() {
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
        drop((children, stack));
        // In a loop of their own the lookups overlap, where in the walk each would be waited for.
        let weights = tree.leaf_rows.iter().polled().map(|&row| leaf_weight(row).unwrap_or(0)).collect();
        tree.set_weights(weights)?;
        tree.set_costs(|_| 1);
        Ok(tree)
    }

    fn with_capacity(nodes: usize, leaves: usize) -> Self {
        Self {
            nodes: Vec::with_capacity(nodes),
            node_rows: Vec::with_capacity(nodes),
            weights: Vec::new(),
            leaf_parents: Vec::with_capacity(leaves),
            leaf_rows: Vec::with_capacity(leaves),
        }
    }

    pub(super) fn open(&mut self, parent: NodeId, row: RowId) -> NodeId {
        let first_leaf = LeafId::new(self.leaf_rows.len());
        let (end, end_leaf) = (NodeId::NONE, LeafId::NONE);
        self.nodes.push(Node { parent, end, first_leaf, end_leaf, weight: 0, path_cost: 0 });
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
        let (mut parent_count, mut leaf_count) = (0, 0);
        let flag = |row: usize| {
            let (has_children, is_leaf) = (starts[row] > 0, is_leaf(RowId::new(row)));
            parent_count += usize::from(has_children);
            leaf_count += usize::from(is_leaf);
            ((u32::from(has_children) * HAS_CHILDREN + u32::from(is_leaf) * IS_LEAF) >> 24) as u8
        };
        let flags: Vec<u8> = (0..parents.len()).polled().map(flag).collect();
        let mut end = 0;
        for start in starts.iter_mut().polled() {
            end += *start;
            *start = end;
        }
        let mut entries = filled(0, parents.len());
        for (row, &parent) in parents.iter().enumerate().rev().polled() {
            let start = &mut starts[group(parent)];
            *start -= 1;
            entries[*start as usize] = row as u32 | u32::from(flags[row]) << 24;
        }
        Self { starts, entries, parent_count, leaf_count }
    }

    fn of(&self, group: usize) -> std::ops::Range<u32> {
        self.starts[group]..self.starts[group + 1]
    }
}

/// Returns one cycle, starting at its first row. There must be one.
fn find_cycle(parents: &[RowId]) -> Vec<RowId> {
    let mut seen_from = filled(RowId::NONE, parents.len());
    for start in (0..parents.len()).map(RowId::new).polled() {
        let ancestry =
            |row: RowId| std::iter::successors(Some(row), |&row| parents.get(row.index()).copied());
        let first_seen = ancestry(start).take_while(|row| row.is_some()).polled().find(|&row| {
            let seen = seen_from[row].is_some();
            seen_from[row] = seen_from[row].min(start);
            seen
        });
        if let Some(entry) = first_seen.filter(|&row| seen_from[row] == start) {
            let mut cycle = vec![entry];
            cycle.extend(ancestry(entry).skip(1).take_while(|&row| row != entry).polled());
            let first = (0..cycle.len()).min_by_key(|&position| cycle[position]).unwrap_or(0);
            cycle.rotate_left(first);
            return cycle;
        }
    }
    unreachable!("a row that the root does not reach leads to a cycle")
}
