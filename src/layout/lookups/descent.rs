//! Walks a layout's tree as the calling statement sees it, with the caller's privileges and row security.

use pgrx::pg_sys;
use sbp_core::RowId;
use sbp_core::interrupt::{Polled, filled};

use super::quick_tree::{NodeQueue, QuickTree};
use crate::layout::opened::Layout;
use crate::layout::request::request;
use crate::packing::read::{self, Keys, NodeKeys};
use crate::pg::{self, Kind, On, Owned, Role, Row, Sql, Type, Value, sql};
use crate::table::Attribute;
use crate::table::ownership::with_temporary_last;

pub struct Node {
    /// The node's key, or `None` for a prefix of paths that no row has.
    pub key: Option<Owned>,
    /// The node's position in a tree of paths. In any other tree it has none.
    pub row: RowId,
}

/// A layout's tree, for one lookup.
pub struct Tree<'a> {
    layout: &'a Layout,
    /// The tree as a plain table, if it is one and the caller may read it.
    quick: Option<&'a QuickTree>,
    paths: Option<PathTree>,
}

/// A tree of paths, which is read whole.
struct PathTree {
    /// The keys of the nodes that are rows. The prefixes that no row has come after those.
    nodes: NodeKeys,
    /// The parent of each node.
    parents: Vec<RowId>,
}

impl PathTree {
    fn key_of(&self, row: usize) -> Option<Owned> {
        let keys = &self.nodes.keys;
        (row < keys.len()).then(|| keys.get(row).into())
    }
}

impl<'a> Tree<'a> {
    /// Readies a layout's tree for a lookup. The caller has locked it.
    pub fn new(layout: &'a Layout, quick: Option<&'a QuickTree>) -> Self {
        let quick = quick.filter(|_| caller_may_read_tree(layout));
        let mut tree = Self { layout, quick, paths: None };
        if layout.node_parent.is_none() {
            let options = layout.definition.packing_options();
            let request = request(&layout.definition, layout.table.oid, layout.tree.oid, options);
            let (nodes, parents) = tree.as_reader(|| read::nodes(request.tree));
            tree.paths = Some(PathTree { nodes, parents });
        }
        tree
    }

    /// Runs `work` as the role that is to read the tree.
    ///
    /// Views and index expressions are the code of the tree's owner, which a superuser who asks for bins does
    /// not mean to run. So a caller whom no policy holds reads it as that owner, whom none then holds either.
    fn as_reader<T>(&self, work: impl FnOnce() -> T) -> T {
        let caller = Role::current();
        let tree = &self.layout.tree;
        if caller == tree.owner
            || !caller.can_become(tree.owner)
            || (tree.forces_row_security && !caller.bypasses_row_security())
        {
            return work();
        }

        // The layout's search path is its own owner's choice, and no other's.
        let search_path = if tree.owner == self.layout.owner {
            self.layout.search_path()
        } else {
            with_temporary_last(&pg::settings::get(c"search_path"))
        };
        let settings = [(c"search_path", search_path.as_str())];
        if caller.bypasses_row_security() {
            tree.owner.run_unforced(&settings, work)
        } else {
            tree.owner.run(&settings, work)
        }
    }

    /// The node that a value of any type names. A value that does not compare with the keys is cast by way of text.
    pub fn node(&self, given: Type, value: Option<Value>) -> Node {
        let key_type = self.layout.node_id.of;
        let mut key = value.map(Owned::from);
        if let Some(value) = value
            && !self.layout.names_node(given)
        {
            let read_as = if key_type.kind == Kind::Integer { Type::of(pg_sys::INT8OID) } else { key_type };
            read_as.read(&given.print(value), |cast| key = Some(cast.into()));
        }

        let mut row = RowId::NONE;
        if let (Some(paths), Some(key)) = (&self.paths, &key) {
            let mut keys = Keys::new(key_type);
            keys.push(key.value());
            row = paths.nodes.find_all(&keys).pop().unwrap_or(RowId::NONE);
        }
        Node { key, row }
    }

    pub fn parent(&self, node: &Node) -> Option<Node> {
        if let Some(paths) = &self.paths {
            let row = *paths.parents.get(node.row.index())?;
            return row.is_some().then(|| Node { key: paths.key_of(row.index()), row });
        }
        let is_node = self.layout.node_id.is_any(node.key.iter().map(Owned::value));
        let key = self.select(self.layout.node_parent.as_ref()?, is_node).pop()?;
        Some(Node { key: Some(key), row: RowId::NONE })
    }

    /// The keys of a node and of all the nodes under it. `directly_under` gives a condition on the leaf table.
    pub fn descend(&self, top: &Node, directly_under: impl Fn(&[Owned]) -> Sql) -> Vec<Owned> {
        let layout = self.layout;
        let mut nodes = NodeQueue::default();
        if let Some(key) = &top.key {
            nodes.add(key.clone());
        }

        if let Some(quick) = self.quick {
            quick.descend(&mut nodes);
        } else if let Some(paths) = &self.paths {
            for key in rows_under(top.row, &paths.parents).map_while(|row| paths.key_of(row)) {
                nodes.add(key);
            }
        } else if let Some(parent) = &layout.node_parent {
            // Level by level, because a tree that is its own leaf table must be routed at each level.
            while nodes.has_pending() {
                let level = nodes.take_pending();
                let is_child = if layout.definition.two_tables {
                    parent.is_any(level.iter().map(Owned::value))
                } else {
                    directly_under(level)
                };
                for child in self.select(&layout.node_id, is_child) {
                    nodes.add(child);
                }
            }
        }
        nodes.into_nodes()
    }

    /// The values, other than NULL, of one column in the tree's rows that meet a condition.
    fn select(&self, column: &Attribute, condition: Sql) -> Vec<Owned> {
        let query = sql!(
            "SELECT {column} FROM {tree} WHERE {condition}",
            column = column.name,
            tree = self.layout.tree,
            condition
        );
        let mut values = Vec::new();
        self.as_reader(|| {
            pg::scan(&query, &[column.of], |row: &mut Row| {
                if let Some(value) = row.get(0) {
                    values.push(value.into());
                }
            });
        });
        values
    }
}

/// Whether the caller has the privileges that a statement would need to read the tree's keys and parents.
fn caller_may_read_tree(layout: &Layout) -> bool {
    let caller = Role::current();
    let may_select = |column: &Attribute| caller.may("SELECT", On::Column(layout.tree.oid, column.number));
    caller.may("USAGE", On::Schema(layout.tree.schema))
        && layout.node_parent.as_ref().is_none_or(may_select)
        && may_select(&layout.node_id)
}

/// The rows that are strictly under `top`, in ascending order.
fn rows_under(top: RowId, parents: &[RowId]) -> impl Iterator<Item = usize> {
    let parent_of = |&row: &usize| parents[row].is_some().then(|| parents[row].index());
    let ancestry = |row: usize| std::iter::successors(Some(row), parent_of);

    // For each row, whether it is `top` or under it, once that is known.
    let mut is_under = filled(None, parents.len());
    if let Some(top) = is_under.get_mut(top.index()) {
        *top = Some(true);
    }
    for row in (0..parents.len()).polled() {
        // Climb to the first row that has an answer, and give that answer to the rows on the way.
        let mut steps = 0;
        let mut answer = false;
        for ancestor in ancestry(row) {
            if let Some(known) = is_under[ancestor] {
                answer = known;
                break;
            }
            steps += 1;
        }
        for ancestor in ancestry(row).take(steps) {
            is_under[ancestor] = Some(answer);
        }
    }
    (0..parents.len()).filter(move |&row| is_under[row] == Some(true) && row != top.index())
}
