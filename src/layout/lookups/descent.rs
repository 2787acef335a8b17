//! Walks a layout's tree as the calling statement sees it, with the caller's privileges and row security.

use std::ops::ControlFlow::Continue;

use foldhash::{HashMap, HashSet};
use pgrx::pg_sys::{self, Oid};
use sbp_core::RowId;
use sbp_core::interrupt::{Polled, filled};

use super::cached_layout::CachedLayout;
use crate::layout::opened::Layout;
use crate::layout::request;
use crate::packing::read::{self, Keys, NodeKeys};
use crate::pg::{
    self, Comparison, Field, Indexed, Kind, On, Owned, Role, Row, Sql, Type, Value, Visibility, sql,
};
use crate::table::ownership::with_temporary_last;
use crate::table::{Attribute, Index, children};

/// Reading one page of a tree in full takes about as long as so many probes.
const PROBES_A_PAGE: usize = 25;

/// A tree that can be read without a statement: a plain table, whose keys are equal only if their bytes are.
pub struct QuickTree {
    id: Field,
    parent: Field,
    by_parent: Option<Oid>,
}

pub struct Node {
    /// None for a prefix of paths that no row has.
    pub key: Option<Owned>,
    /// In a tree of paths.
    pub row: RowId,
}

pub struct Tree<'a> {
    layout: &'a Layout,
    quick: Option<&'a QuickTree>,
    /// A tree of paths, with the parent of each node.
    paths: Option<(NodeKeys, Vec<RowId>)>,
}

impl QuickTree {
    pub fn of(layout: &Layout) -> Option<Self> {
        let (tree, link) = (&layout.tree, layout.node_parent.as_ref()?);
        let is_plain =
            tree.kind == b'r' && !tree.has_row_security && children(tree.oid).is_empty() && tree.is_heap();
        let is_usable = |index: &Index| {
            index.is_valid
                && index.predicate.is_none()
                && index.key[0] == link.number
                && index.classes[0].0 == link.of.usual_class()
        };
        let is_strict = |index: &Index| Type::new(link.of.oid, index.classes[0].1).is_deterministic();
        (is_plain && !link.is_generated && matches!(link.of.kind, Kind::Integer | Kind::Text | Kind::Uuid))
            .then_some(Self {
                id: Field::find(tree.oid, &layout.node_id.name).filter(|_| !layout.node_id.is_generated)?,
                parent: Field::find(tree.oid, &link.name)?,
                by_parent: tree
                    .indexes()
                    .into_iter()
                    .find(|it| is_usable(it) && is_strict(it))
                    .map(|index| index.relation.oid),
            })
    }

    /// Adds to some nodes all that are under them. It probes an index until reading the table is quicker.
    fn descend(&self, table: Oid, found: &mut Found) {
        let most = PROBES_A_PAGE * pg::objects::pages(table);
        let types = [match self.id.of.kind {
            Kind::Integer => (Type::of(pg_sys::INT8OID), pg_sys::INT8OID),
            _ => (self.id.of, Oid::INVALID),
        }];
        if let Some(index) = self.by_parent {
            Indexed { table, index }.search(Visibility::Caller, &types, Comparison::Equal, |finder| {
                while let Some(node) = (found.all.len() <= most).then(|| found.next()).flatten() {
                    finder.each(&[node.value()], |child| {
                        found.extend(child.get(self.id));
                        Continue(())
                    });
                }
            });
        }
        if found.done < found.all.len() {
            // Each parent has the position of a child, and each child that of another.
            let (mut last, mut children) = (HashMap::default(), Vec::new());
            pg::each_row(table, pg::Visibility::Caller, |row| {
                let link = row.get(self.parent).map(|parent| last.insert(parent, children.len()));
                children.extend(link.map(|before| (row.get(self.id), before)));
            });
            while let Some(node) = found.next() {
                let siblings = std::iter::successors(last.get(&node).copied(), |&at| children[at].1);
                found.extend(siblings.polled().filter_map(|at| children[at].0.clone()));
            }
        }
    }
}

/// The nodes of a search, each once.
#[derive(Default)]
struct Found {
    all: Vec<Owned>,
    seen: HashSet<Owned>,
    /// How many of them have had their children added.
    done: usize,
}

impl Found {
    fn extend(&mut self, nodes: impl IntoIterator<Item = Owned>) {
        self.all.extend(nodes.into_iter().filter(|node| self.seen.insert(node.clone())));
    }

    fn next(&mut self) -> Option<Owned> {
        self.all.get(self.done).cloned().inspect(|_| self.done += 1)
    }
}

impl<'a> Tree<'a> {
    /// The caller has locked it.
    pub fn new(cached: &'a CachedLayout) -> Self {
        let layout = &cached.layout;
        let may_read =
            |column: &Attribute| Role::current().may("SELECT", On::Column(layout.tree.oid, column.number));
        let quick = cached.tree.as_ref().filter(|_| {
            Role::current().may("USAGE", On::Schema(layout.tree.schema))
                && layout.node_parent.iter().chain([&layout.node_id]).all(may_read)
        });
        let mut tree = Self { layout, quick, paths: None };
        if layout.node_parent.is_none() {
            let options = layout.definition.packing_options();
            let request = request::request(&layout.definition, layout.table.oid, layout.tree.oid, options);
            tree.paths = Some(tree.reading(|| read::nodes(request.tree)));
        }
        tree
    }

    /// Views and index expressions are the code of the tree's owner, which a superuser who asks for bins does
    /// not mean to run. So a caller whom no policy holds reads it as that owner, whom none then holds either.
    fn reading<T>(&self, work: impl FnOnce() -> T) -> T {
        let (caller, tree) = (Role::current(), &self.layout.tree);
        if caller == tree.owner
            || !caller.can_become(tree.owner)
            || (tree.forces_row_security && !caller.bypasses_row_security())
        {
            return work();
        }
        // The layout's search path is its own owner's choice, and no other's.
        let path = match tree.owner == self.layout.owner {
            true => self.layout.search_path(),
            false => with_temporary_last(&pg::settings::get(c"search_path")),
        };
        let settings = [(c"search_path", &*path)];
        if caller.bypasses_row_security() {
            tree.owner.run_unforced(&settings, work)
        } else {
            tree.owner.run(&settings, work)
        }
    }

    /// That which a value of any type names.
    pub fn node(&self, given: Type, value: Option<Value>) -> Node {
        let (of, mut key) = (self.layout.node_id.of, value.map(Owned::from));
        if let Some(value) = value.filter(|_| !self.layout.names_node(given)) {
            let of = if of.kind == Kind::Integer { Type::of(pg_sys::INT8OID) } else { of };
            of.read(&given.print(value), |value| key = Some(value.into()));
        }
        let row = self.paths.as_ref().zip(key.as_ref()).and_then(|((nodes, _), key)| {
            let mut keys = Keys::new(of);
            keys.push(key.value());
            nodes.find_all(&keys).pop()
        });
        Node { key, row: row.unwrap_or(RowId::NONE) }
    }

    /// One column of some rows.
    fn keys(&self, column: &Attribute, condition: Sql) -> Vec<Owned> {
        let (tree, mut keys) = (&self.layout.tree, Vec::new());
        let query =
            sql!("SELECT {column} FROM {tree} WHERE {condition}", column = column.name, tree, condition);
        self.reading(|| {
            pg::scan(&query, &[column.of], |row: &mut Row| keys.extend(row.get(0).map(Owned::from)))
        });
        keys
    }

    pub fn parent(&self, node: &Node) -> Option<Node> {
        let Some((nodes, parents)) = &self.paths else {
            let condition = self.layout.node_id.is_any(node.key.iter().map(Owned::value));
            let key = self.keys(self.layout.node_parent.as_ref()?, condition).pop()?;
            return Some(Node { key: Some(key), row: RowId::NONE });
        };
        let row = *parents.get(node.row.index()).filter(|row| row.is_some())?;
        Some(Node { key: (row.index() < nodes.keys.len()).then(|| nodes.keys.get(row.index()).into()), row })
    }

    /// The keys of a node and of all the nodes under it. `directly_under` gives a condition on the leaf table.
    pub fn descend(&self, top: &Node, directly_under: impl Fn(&[Owned]) -> Sql) -> Vec<Owned> {
        let (layout, mut found) = (self.layout, Found::default());
        found.extend(top.key.clone());
        if let Some(quick) = self.quick {
            quick.descend(layout.tree.oid, &mut found);
        } else if let Some((nodes, parents)) = &self.paths {
            let rows = rows_under(top.row, parents).take_while(|&row| row < nodes.keys.len());
            found.extend(rows.map(|row| nodes.keys.get(row).into()));
        } else if let Some(link) = &layout.node_parent {
            // Level by level, because a tree that is its own leaf table must be routed at each level.
            while let level @ [_, ..] = &found.all[std::mem::replace(&mut found.done, found.all.len())..] {
                let is_apart = layout.definition.two_tables;
                let condition = if is_apart {
                    link.is_any(level.iter().map(Owned::value))
                } else {
                    directly_under(level)
                };
                found.extend(self.keys(&layout.node_id, condition));
            }
        }
        found.all
    }
}

/// The rows strictly under one, ascending.
fn rows_under(top: RowId, parents: &[RowId]) -> impl Iterator<Item = usize> {
    let mut is_under = filled(None, parents.len());
    is_under.get_mut(top.index()).into_iter().for_each(|top| *top = Some(true));
    for row in (0..parents.len()).polled() {
        let ancestry =
            || std::iter::successors(Some(row), |&row| parents[row].is_some().then(|| parents[row].index()));
        let (steps, answer) = ancestry()
            .enumerate()
            .find_map(|(steps, row)| Some((steps, is_under[row]?)))
            .unwrap_or((usize::MAX, false));
        ancestry().take(steps).for_each(|row| is_under[row] = Some(answer));
    }
    (0..parents.len()).filter(move |&row| is_under[row] == Some(true) && row != top.index())
}
