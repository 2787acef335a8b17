//! Walks a layout's tree as the calling statement sees it, with the caller's privileges and row security.

use pgrx::pg_sys;

use super::cached_layout::CachedLayout;
use super::path_tree::PathTree;
use super::quick_tree::{NodeQueue, QuickTree};
use crate::layout::opened::Layout;
use crate::pg::{self, Kind, On, Owned, Parameter, Role, Row, Sql, Type, Value, sql};
use crate::table::Attribute;
use crate::table::ownership::with_temporary_last;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Node {
    /// The node's key, or `None` for a path that no single row has.
    pub key: Option<Owned>,
    /// In a tree of paths, the path that the node was reached by from below.
    path: Option<Vec<u8>>,
}

/// A row of a tree of paths, at or under some path.
struct PathRow {
    key: Owned,
    is_at_top: bool,
}

/// Where a node is in a tree of paths.
struct Position {
    path: Vec<u8>,
    /// Whether the node is a row with that path. Rows that share one lie under a node that stands for it.
    is_row: bool,
}

/// A layout's tree, for one lookup.
pub struct Tree<'a> {
    cached: &'a CachedLayout,
    layout: &'a Layout,
    /// The tree as a plain table, if it is one and the caller may read it.
    quick: Option<&'a QuickTree>,
}

impl<'a> Tree<'a> {
    /// Readies a layout's tree for a lookup. The caller has locked it.
    pub fn new(cached: &'a CachedLayout) -> Self {
        let layout = &cached.layout;
        Self { cached, layout, quick: cached.quick_tree.as_ref().filter(|_| caller_may_read_tree(layout)) }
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
        Node { key, path: None }
    }

    pub fn parent(&self, node: &Node) -> Option<Node> {
        if let Some(paths) = self.cached.path_tree() {
            return self.parent_by_path(paths, node);
        }
        let is_node = self.layout.node_id.is_any(node.key.iter().map(Owned::value));
        let key = self.select(self.layout.node_parent.as_ref()?, is_node).pop()?;
        Some(Node { key: Some(key), path: None })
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
        } else if let Some(paths) = self.cached.path_tree() {
            for key in self.keys_under(paths, top) {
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

    fn parent_by_path(&self, paths: &PathTree, node: &Node) -> Option<Node> {
        let keys_at = |path: &[u8]| {
            let rows = self.rows_from(paths, path).into_iter().filter(|row| row.is_at_top);
            Vec::from_iter(rows.map(|row| row.key))
        };
        let Position { path, is_row } = self.position(paths, node)?;
        if is_row && keys_at(&path).len() > 1 {
            return Some(Node { key: None, path: Some(path) });
        }
        let path = paths.above(&path)?;
        let mut keys = keys_at(&path);
        // The empty path is a node only if a row has it.
        if path.is_empty() && keys.is_empty() {
            return None;
        }
        Some(Node { key: keys.pop().filter(|_| keys.is_empty()), path: Some(path) })
    }

    /// The keys of the rows that are at or under a node of a tree of paths.
    fn keys_under(&self, paths: &PathTree, top: &Node) -> Vec<Owned> {
        let Some(Position { path, is_row }) = self.position(paths, top) else { return Vec::new() };
        let rows = self.rows_from(paths, &path);
        let at_top = rows.iter().filter(|row| row.is_at_top).count();
        let is_node = at_top > 0 || paths.above(&path).is_some();
        if !is_node || (is_row && at_top > 1) {
            return Vec::new();
        }
        rows.into_iter().map(|row| row.key).collect()
    }

    /// `None` if the node is no row, and cannot be a path either.
    fn position(&self, paths: &PathTree, node: &Node) -> Option<Position> {
        if let Some(path) = &node.path {
            return Some(Position { path: path.clone(), is_row: node.key.is_some() });
        }
        let key = node.key.as_ref()?;
        let Layout { tree, node_id, .. } = self.layout;
        let path_in = |rows: Sql| {
            let query = sql!("SELECT {path} FROM {rows}", path = paths.column.sql(), rows);
            let mut path = None;
            self.as_reader(|| {
                pg::scan(&query, &[Type::of(pg_sys::TEXTOID)], |row: &mut Row| {
                    path = row.get(0).map(|path| path.bytes().to_vec());
                });
            });
            path
        };
        if let Some(path) =
            path_in(sql!("{tree} WHERE {is_node}", tree, is_node = node_id.is_any([key.value()].into_iter())))
        {
            return Some(Position { path, is_row: true });
        }
        // A key that no row has may be a prefix, or another spelling of a row's path.
        let given = Parameter::new(node_id.of, Some(key.value()));
        let as_row = paths
            .is_keyed_by_path
            .then(|| sql!("(SELECT {given}) wanted ({name})", given, name = node_id.name))?;
        Some(Position { path: path_in(as_row)?, is_row: false })
    }

    /// The rows at and under a path. Without an index that serves, it reads them all.
    fn rows_from(&self, paths: &PathTree, top: &[u8]) -> Vec<PathRow> {
        let Layout { tree, node_id, .. } = self.layout;
        let mut rows = Vec::new();
        let mut consider = |key: Owned, path: &[u8]| {
            rows.extend(paths.depth_under(top, path).map(|depth| PathRow { key, is_at_top: depth == 0 }));
        };
        let may_probe = || {
            caller_may_read_tree(self.layout)
                && Role::current().may("SELECT", On::Column(tree.oid, paths.column.column.number))
        };
        match paths.index.as_ref().filter(|index| may_probe() && index.indexed.serves_this_transaction()) {
            Some(index) => paths.probe(index, top, consider),
            None => self.as_reader(|| {
                let query = sql!(
                    "SELECT {id}, {path} FROM {tree}",
                    id = node_id.name,
                    path = paths.column.sql(),
                    tree
                );
                pg::scan(&query, &[node_id.of, Type::of(pg_sys::TEXTOID)], |row: &mut Row| {
                    if let Some(key) = row.get(0).map(Owned::from)
                        && let Some(path) = row.get(1)
                    {
                        consider(key, path.bytes());
                    }
                });
            }),
        }
        rows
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
