//! Descends a tree that is a plain table, without running a statement.

use std::ops::ControlFlow::Continue;

use foldhash::{HashMap, HashSet};
use pgrx::pg_sys::{self, Oid};
use sbp_core::interrupt::Polled;

use crate::layout::opened::Layout;
use crate::pg::{self, Comparison, Field, Indexed, Kind, Owned, SearchType, Type, Visibility};
use crate::table::{Attribute, Index, children};

/// Reading one page of a tree in full takes about as long as so many probes.
const PROBES_A_PAGE: usize = 25;

/// A tree that can be read without a statement: a plain table, whose keys are equal only if their bytes are.
pub struct QuickTree {
    table: Oid,
    id: Field,
    parent: Field,
    /// An index that finds the children of a node.
    by_parent: Option<Oid>,
}

impl QuickTree {
    /// A layout's tree, if it can be read so.
    pub fn of(layout: &Layout) -> Option<Self> {
        let tree = &layout.tree;
        let parent = layout.node_parent.as_ref()?;
        let is_plain =
            tree.is_plain() && !tree.has_row_security && children(tree.oid).is_empty() && tree.is_heap();
        let is_generated = parent.is_generated || layout.node_id.is_generated;
        let compares_by_bytes = matches!(parent.of.kind, Kind::Integer | Kind::Text | Kind::Uuid);
        if !is_plain || is_generated || !compares_by_bytes {
            return None;
        }

        let by_parent = tree.indexes().into_iter().find(|index| finds_children(index, parent));
        Some(Self {
            table: tree.oid,
            id: Field::find(tree.oid, &layout.node_id.name)?,
            parent: Field::find(tree.oid, &parent.name)?,
            by_parent: by_parent.map(|index| index.relation.oid),
        })
    }

    /// Adds to some nodes all that are under them. It probes an index until reading the table is quicker.
    pub fn descend(&self, nodes: &mut NodeQueue) {
        let most_probes = PROBES_A_PAGE * pg::objects::pages(self.table);
        let indexed = self.by_parent.map(|index| Indexed { table: self.table, index });
        if let Some(indexed) = indexed.filter(|indexed| indexed.serves_this_transaction()) {
            self.descend_by_index(indexed, most_probes, nodes);
        }
        if nodes.has_pending() {
            self.descend_by_scan(nodes);
        }
    }

    fn descend_by_index(&self, indexed: Indexed, most_probes: usize, nodes: &mut NodeQueue) {
        let key_type = match self.id.of.kind {
            Kind::Integer => SearchType::exactly(pg_sys::INT8OID),
            _ => SearchType { given: self.id.of, taken_as: Oid::INVALID },
        };
        indexed.search(Visibility::Caller, &[key_type], Comparison::Equal, |finder| {
            while nodes.all.len() <= most_probes
                && let Some(node) = nodes.next_pending()
            {
                finder.each(&[node.value()], |child| {
                    if let Some(id) = child.get(self.id) {
                        nodes.add(id);
                    }
                    Continue(())
                });
            }
        });
    }

    fn descend_by_scan(&self, nodes: &mut NodeQueue) {
        /// A row of the tree, in a linked list of its parent's children.
        struct Child {
            id: Option<Owned>,
            previous_sibling: Option<usize>,
        }

        let mut children = Vec::new();
        let mut last_child_of = HashMap::default();
        pg::each_row(self.table, Visibility::Caller, |row| {
            if let Some(parent) = row.get(self.parent) {
                let previous_sibling = last_child_of.insert(parent, children.len());
                children.push(Child { id: row.get(self.id), previous_sibling });
            }
        });

        while let Some(node) = nodes.next_pending() {
            let last_child = last_child_of.get(&node).copied();
            let siblings = std::iter::successors(last_child, |&child| children[child].previous_sibling);
            for child in siblings.polled() {
                if let Some(id) = &children[child].id {
                    nodes.add(id.clone());
                }
            }
        }
    }
}

/// Whether an index has every row of the tree by its parent, under the equality of bytes.
fn finds_children(index: &Index, parent: &Attribute) -> bool {
    if !index.is_valid || index.predicate.is_some() || index.key[0] != parent.number {
        return false;
    }
    let class = index.classes[0];
    class.operator_class == parent.of.default_operator_class()
        && Type::new(parent.of.oid, class.collation).is_deterministic()
}

/// The nodes that a breadth-first search has found, each once. A node is *pending* until it has been taken to have its
/// children added.
#[derive(Default)]
pub struct NodeQueue {
    all: Vec<Owned>,
    seen: HashSet<Owned>,
    /// The position of the first pending node.
    first_pending: usize,
}

impl NodeQueue {
    /// Adds a node, unless it has been found before.
    pub fn add(&mut self, node: Owned) {
        if self.seen.insert(node.clone()) {
            self.all.push(node);
        }
    }

    pub fn has_pending(&self) -> bool {
        self.first_pending < self.all.len()
    }

    /// Takes the first pending node.
    fn next_pending(&mut self) -> Option<Owned> {
        let node = self.all.get(self.first_pending)?.clone();
        self.first_pending += 1;
        Some(node)
    }

    /// Takes all the pending nodes.
    pub fn take_pending(&mut self) -> &[Owned] {
        let first = self.first_pending;
        self.first_pending = self.all.len();
        &self.all[first..]
    }

    /// All the nodes, in the order in which they were found.
    pub fn into_nodes(self) -> Vec<Owned> {
        self.all
    }
}
