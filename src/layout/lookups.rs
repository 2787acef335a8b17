//! `sbp_bins_of`, `sbp_bin_for` and `sbp_subtree`. They serve any role that may use the leaf table, with that
//! role's own privileges and row security, under the calling statement's snapshot.

use std::collections::BTreeSet;

use foldhash::HashSet;
use pgrx::PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT;
use pgrx::pg_sys::Oid;
use sbp_core::RowId;
use sbp_core::interrupt::{Polled, filled};

use super::catalog::{Partition, children};
use super::definition::decimal;
use super::shards::Transfer;
use super::state::routes::key_hash;
use super::{Attribute, INBOX, Layout, Part, Record, define, problem};
use crate::pg::{
    self, Kind, Lock, On, ResultSet, Role, Row, Sql, Type, Value, View, sql, system, transaction,
};
use crate::read::{self, Keys, NodeKeys};

/// The argument that names a node.
pub struct Given {
    of: Type,
    key: Keys,
}

impl Given {
    pub fn new(of: Type, key: Option<Value>) -> Self {
        let mut keys = Keys::new(of);
        key.into_iter().for_each(|key| keys.push(key));
        Self { of, key: keys }
    }
}

struct Node {
    /// None for a prefix of paths that no row has.
    key: Keys,
    /// In a tree of paths.
    row: RowId,
}

struct Router {
    layout: Layout,
    is_routed: bool,
    /// A condition that the copies of an unfinished move fail.
    is_no_copy: Option<Sql>,
    /// A tree of paths, with the parent of each node.
    paths: Option<(NodeKeys, Vec<RowId>)>,
}

/// `None` stands for the rows whose bin is null.
pub fn bins_of(name: Option<&str>, node: &Given) -> Vec<Option<i32>> {
    let mut router = Router::new(&usable(name));
    router.allow_for_own_writes();
    let mut bins = Vec::from_iter(router.bins_under(&router.descend(&router.node(node))));
    bins.sort_by_key(Option::is_none);
    bins
}

pub fn bin_for(name: Option<&str>, node: &Given) -> i32 {
    let router = Router::new(&usable(name));
    let (mut node, mut seen) = (Some(router.node(node)), HashSet::default());
    while let Some(at) = node.filter(|it| seen.insert((it.row, it.key.iter().map(owned).next()))) {
        if let Some(bin) = router.best_bin(&at.key).or_else(|| router.best_bin(&router.descend(&at))) {
            return bin;
        }
        node = router.parent(&at);
    }
    INBOX
}

/// Finds the layout for `sbp_subtree`, and locks its table.
pub fn on_row_type(row_type: Type) -> Record {
    let table = system::TYPE.one(row_type.oid, |entry| entry.oid(c"typrelid")).unwrap_or_default();
    let find = || {
        Record::on_table(table).unwrap_or_else(|| {
            let hint = "Pass NULL::leaf_table, for a table that sbp_create_layout was called on.";
            problem(ERRCODE_UNDEFINED_OBJECT, format!("there is no layout on {}", row_type.name()), hint)
                .raise()
        })
    };
    find();
    Lock::AccessShare.take(table);
    find()
}

pub fn subtree(record: &Record, node: &Given, rows: &mut ResultSet) {
    let mut read = || {
        let mut router = Router::new(record);
        router.allow_for_own_writes();
        let (layout, top) = (&router.layout, router.node(node));
        let below = (!layout.definition.two_tables)
            .then(|| sql!(" AND NOT {top}", top = layout.id.is_any(top.key.iter())));
        let query = sql!(
            "SELECT * FROM {table} WHERE {rows}{below}",
            table = layout.table,
            rows = router.directly_under(&router.descend(&top)),
            below
        );
        // Partitions are pruned without it, and it would evaluate the owner's checks as the caller.
        pg::with_settings(&[(c"constraint_exclusion", "off")], || rows.extend(&query));
    };
    // The table's lock keeps rows from crossing to or from a shard. They may have done so since the statement's
    // snapshot, and then that would show them twice or not at all.
    if record.part(Part::Routes).is_some() && record.part(Part::LeafTable).is_some_and(outruns_snapshot) {
        transaction::with_new_snapshot(read);
    } else {
        read();
    }
}

/// Whether a table has shards, which take their own snapshots, or has just lost a partition.
fn outruns_snapshot(table: Oid) -> bool {
    let now = children(table);
    system::CHILDREN
        .as_of_caller()
        .all(&[table], |entry| !now.contains(&entry.oid(c"inhrelid")))
        .contains(&true)
        || now.iter().any(|&partition| system::FOREIGN_TABLE.one(partition, |_| ()).is_some())
}

fn usable(name: Option<&str>) -> Record {
    let may_use = |table| Role::current().may("SELECT, INSERT", On::AnyColumn(table));
    Record::named_among(name, |record| record.part(Part::LeafTable).is_some_and(may_use))
}

fn owned(key: Value) -> (i64, Vec<u8>) {
    (key.word(), key.bytes().to_vec())
}

impl Router {
    fn new(record: &Record) -> Self {
        record.part(Part::Tree).inspect(|&tree| Lock::AccessShare.take(tree));
        let layout = record
            .try_open()
            .unwrap_or_else(|problems| super::listed(&format!("{record} cannot be used"), &problems).raise());
        let copies =
            Transfer::read(&layout, View::Caller).map(|transfer| transfer.rows_in(&layout, transfer.stale));
        let mut router = Self {
            is_routed: layout.routes_hold_for_caller(),
            is_no_copy: copies.map(|copies| sql!(" AND ({copies}) IS NOT TRUE", copies)),
            paths: None,
            layout,
        };
        if router.layout.node_parent.is_none() {
            let Layout { table, tree, .. } = &router.layout;
            let request =
                define::request(&record.definition, table.oid, tree.oid, record.definition.packing_options());
            router.paths = Some(router.reading_tree(|| read::nodes(request.tree)));
        }
        router
    }

    /// A statement's AFTER triggers see its rows before all of those have their routes.
    fn allow_for_own_writes(&mut self) {
        self.is_routed &= !(transaction::has_written()
            && children(self.layout.table.oid).into_iter().any(transaction::has_pending_triggers));
    }

    /// Views and index expressions are the code of the tree's owner, which a superuser who asks for bins does
    /// not mean to run. So a caller whom no policy holds reads it as that owner, whom none then holds either.
    fn reading_tree<T>(&self, work: impl FnOnce() -> T) -> T {
        let (caller, tree) = (Role::current(), &self.layout.tree);
        if caller != tree.owner
            && caller.can_become(tree.owner)
            && (!tree.forces_row_security || caller.bypasses_row_security())
        {
            // The layout's search path is its own owner's choice, and no other's.
            let path = if tree.owner == self.layout.owner {
                self.layout.search_path()
            } else {
                super::record::with_temporary_last(&pg::settings::get(c"search_path"))
            };
            let settings = [(c"search_path", &*path)];
            return if caller.bypasses_row_security() {
                tree.owner.run_unforced(&settings, work)
            } else {
                tree.owner.run(&settings, work)
            };
        }
        work()
    }

    fn node(&self, given: &Given) -> Node {
        let mut key = Keys::new(self.layout.node_id.of);
        for value in given.key.iter() {
            if given.of.oid == key.of.oid
                || (given.of.kind == key.of.kind && matches!(key.of.kind, Kind::Integer | Kind::Text))
            {
                key.push(value);
            } else {
                let of = if key.of.kind == Kind::Integer { Type::of(pgrx::pg_sys::INT8OID) } else { key.of };
                of.read(&given.of.print(value), |value| key.push(value));
            }
        }
        let row = self.paths.as_ref().and_then(|(nodes, _)| nodes.find_all(&key).pop());
        Node { key, row: row.unwrap_or(RowId::NONE) }
    }

    /// One column of some rows of the tree.
    fn tree_keys(&self, column: &Attribute, condition: Sql, mut visit: impl FnMut(Value)) {
        let query = sql!(
            "SELECT {column} FROM {tree} WHERE {condition}",
            column = column.name,
            tree = self.layout.tree,
            condition
        );
        self.reading_tree(|| {
            pg::scan(&query, &[column.of], |row: &mut Row| row.get(0).into_iter().for_each(&mut visit))
        });
    }

    fn parent(&self, node: &Node) -> Option<Node> {
        let mut key = Keys::new(node.key.of);
        let Some((nodes, parents)) = &self.paths else {
            let condition = self.layout.node_id.is_any(node.key.iter());
            self.tree_keys(self.layout.node_parent.as_ref()?, condition, |parent| key.push(parent));
            return (key.len() > 0).then_some(Node { key, row: RowId::NONE });
        };
        let row = *parents.get(node.row.index()).filter(|row| row.is_some())?;
        (row.index() < nodes.keys.len()).then(|| key.push(nodes.keys.get(row.index())));
        Some(Node { key, row })
    }

    /// The keys of a node and of all the nodes under it.
    fn descend(&self, top: &Node) -> Keys {
        let (layout, mut all) = (&self.layout, top.key.clone());
        let Some(link) = &layout.node_parent else {
            self.paths.iter().for_each(|(nodes, parents)| {
                rows_under(top.row, parents)
                    .take_while(|&row| row < nodes.keys.len())
                    .for_each(|row| all.push(nodes.keys.get(row)))
            });
            return all;
        };
        // Level by level, because a tree that is its own leaf table must be routed at each level.
        let (mut level, mut seen) = (top.key.clone(), HashSet::from_iter(top.key.iter().map(owned)));
        while level.len() > 0 {
            let condition = if layout.definition.two_tables {
                link.is_any(level.iter())
            } else {
                self.directly_under(&level)
            };
            level.clear();
            self.tree_keys(&layout.node_id, condition, |key| {
                if seen.insert(owned(key)) {
                    level.push(key);
                    all.push(key);
                }
            });
        }
        all
    }

    fn routed_bins(&self, nodes: &Keys) -> Option<BTreeSet<Option<i32>>> {
        if !self.is_routed {
            return None;
        }
        let hashes = nodes.iter().map(|key| key_hash(self.layout.parent.of, key));
        let bins = self.layout.routes()?.bins_under(hashes);
        Some(bins.into_iter().chain([Some(INBOX)]).collect())
    }

    /// A condition for the leaf table's rows whose parent is one of these nodes.
    fn directly_under(&self, nodes: &Keys) -> Sql {
        let bins = self.routed_bins(nodes).map(|bins| sql!(" AND {bins}", bins = self.layout.in_bins(bins)));
        sql!(
            "{parents}{bins}{is_no_copy}",
            parents = self.layout.parent.is_any(nodes.iter()),
            bins,
            is_no_copy = self.is_no_copy
        )
    }

    /// The bins that may hold rows directly under these nodes, and the inbox. Without routes it looks, as the
    /// owner, which tells no more than they would.
    fn bins_under(&self, nodes: &Keys) -> BTreeSet<Option<i32>> {
        self.routed_bins(nodes).unwrap_or_else(|| {
            let Layout { table, bin, .. } = &self.layout;
            let query = sql!(
                "SELECT DISTINCT {bin} FROM {table} WHERE {rows}",
                bin = bin.name,
                table,
                rows = self.directly_under(nodes)
            );
            let read =
                || query.seeing(View::Caller).rows(|row| row.integer(0).and_then(|bin| bin.try_into().ok()));
            let bins = self.layout.owner.run_unforced(&[(c"search_path", &self.layout.search_path())], read);
            bins.into_iter().chain([Some(INBOX)]).collect()
        })
    }

    /// The emptiest bin of the rows directly under these nodes that is not being drained.
    fn best_bin(&self, nodes: &Keys) -> Option<i32> {
        let (layout, mut ids) = (
            &self.layout,
            Vec::from_iter(self.bins_under(nodes).into_iter().flatten().filter(|&id| id >= 0)),
        );
        let bins = if ids.is_empty() { return None } else { layout.some_bins(View::Caller, ids.clone()) };
        let fullness = |id: i32| {
            let capacity = layout.capacity_of(id, &bins).map_or(1.0, |capacity| decimal(&capacity).to_f64());
            bins.get(&id).map_or(f64::INFINITY, |bin| bin.weight.to_f64() / capacity)
        };
        ids.retain(|&id| !layout.is_closed(id, &bins));
        ids.sort_by(|&a, &b| fullness(a).total_cmp(&fullness(b)));
        // Routes may still name a bin whose partition was dropped by hand.
        let takes = |id: i32| {
            children(layout.table.oid)
                .into_iter()
                .filter_map(Partition::find)
                .any(|it| it.names(Some(id)) || it.bound.is_default)
        };
        ids.into_iter().find(|&id| !self.is_routed || takes(id))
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
