//! From parent pointers to a [`Tree`], in linear time.

use super::{MAX_TOTAL_WEIGHT, Node, Tree};
use crate::interrupt::{Polled, filled};
use crate::{LeafId, NodeId, RowId, TreeError, Weight};

impl Tree {
    /// Builds the tree in which row `i` hangs under `parents[i]`, or under the implicit root if that
    /// is `NONE`. Siblings keep the order of their rows, and every node costs 1.
    ///
    /// `leaf_weight(row, has_children)` says whether a row is a leaf, and how heavy. One that has
    /// children too becomes its own first leaf. Nodes with no leaf below them are left out.
    pub fn build(
        parents: &[RowId],
        mut leaf_weight: impl FnMut(RowId, bool) -> Option<Weight>,
    ) -> Result<Self, TreeError> {
        let children = Children::new(parents);
        let mut tree = Self::with_capacity(children.parent_count + 1, parents.len());
        let mut reached = 0;
        let mut node = tree.open(NodeId::NONE, RowId::NONE);
        let mut stack = vec![children.of(parents.len())];
        for () in std::iter::repeat(()).polled() {
            let Some(siblings) = stack.last_mut() else { break };
            let Some(position) = siblings.next() else {
                stack.pop();
                node = tree.close(node)?;
                continue;
            };
            reached += 1;
            let row = children.rows[position as usize];
            let below = children.of(row.index());
            let weight = leaf_weight(row, !below.is_empty());
            if !below.is_empty() {
                node = tree.open(node, row);
                stack.push(below);
            }
            if let Some(weight) = weight {
                tree.add_leaf(node, row, weight)?;
            }
        }
        if reached < parents.len() {
            return Err(TreeError::Cycle(find_cycle(parents)));
        }
        tree.set_costs(|_| 1);
        Ok(tree)
    }

    fn with_capacity(nodes: usize, leaves: usize) -> Self {
        Self {
            nodes: Vec::with_capacity(nodes),
            node_rows: Vec::with_capacity(nodes),
            weights: Vec::with_capacity(leaves),
            leaf_parents: Vec::with_capacity(leaves),
            leaf_rows: Vec::with_capacity(leaves),
        }
    }

    pub(super) fn open(&mut self, parent: NodeId, row: RowId) -> NodeId {
        let first_leaf = LeafId::new(self.weights.len());
        let (end, end_leaf) = (NodeId::NONE, LeafId::NONE);
        self.nodes.push(Node { parent, end, first_leaf, end_leaf, weight: 0, path_cost: 0 });
        self.node_rows.push(row);
        NodeId::new(self.nodes.len() - 1)
    }

    #[inline]
    pub(super) fn add_leaf(&mut self, parent: NodeId, row: RowId, weight: Weight) -> Result<(), TreeError> {
        self.weights.push(weight);
        self.leaf_parents.push(parent);
        self.leaf_rows.push(row);
        self.add_weight(parent, weight)
    }

    /// Ends a node, drops it if it holds no leaf, and returns its parent.
    pub(super) fn close(&mut self, id: NodeId) -> Result<NodeId, TreeError> {
        self.nodes[id].end = NodeId::new(self.nodes.len());
        self.nodes[id].end_leaf = LeafId::new(self.weights.len());
        let node = self.nodes[id];
        if node.parent.is_some() {
            self.add_weight(node.parent, node.weight)?;
            if node.leaves().is_empty() {
                self.nodes.pop();
                self.node_rows.pop();
            }
        }
        Ok(node.parent)
    }

    #[inline]
    fn add_weight(&mut self, node: NodeId, weight: Weight) -> Result<(), TreeError> {
        let total = &mut self.nodes[node].weight;
        *total = total.saturating_add(weight);
        if *total > MAX_TOTAL_WEIGHT { Err(TreeError::TotalWeight) } else { Ok(()) }
    }
}

/// The rows grouped by parent. The implicit root's group comes last.
struct Children {
    starts: Vec<u32>,
    rows: Vec<RowId>,
    parent_count: usize,
}

impl Children {
    fn new(parents: &[RowId]) -> Self {
        let group = |parent: RowId| parent.index().min(parents.len());
        let mut starts = filled(0u32, parents.len() + 2);
        for &parent in parents.iter().polled() {
            starts[group(parent)] += 1;
        }
        let (mut end, mut parent_count) = (0, 0);
        for start in starts.iter_mut().polled() {
            parent_count += usize::from(*start > 0);
            end += *start;
            *start = end;
        }
        let mut rows = filled(RowId::NONE, parents.len());
        for (row, &parent) in parents.iter().enumerate().rev().polled() {
            let start = &mut starts[group(parent)];
            *start -= 1;
            rows[*start as usize] = RowId::new(row);
        }
        Self { starts, rows, parent_count }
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
