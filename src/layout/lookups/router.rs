//! Answers each lookup from the tree and the routes.

use std::collections::BTreeSet;
use std::rc::Rc;

use foldhash::HashSet;
use pgrx::PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT;
use pgrx::pg_sys::Oid;

use super::cached_layout::CachedLayout;
use super::descent::{Node, Tree};
use crate::layout::definition::decimal;
use crate::layout::opened::Layout;
use crate::layout::record::{Part, Record, registry};
use crate::layout::state::bins::Bins;
use crate::pg::{self, Kind, Lock, On, Owned, ResultSet, Role, Snapshot, Sql, Type, sql};
use crate::table::catalog::relation::{MATERIALIZED_VIEW, PLAIN_TABLE};
use crate::table::{INBOX, listed, problem, stored_hashes};

/// The argument of a lookup that names a node.
pub struct Given {
    pub of: Type,
    pub key: Option<Owned>,
}

/// Answers `sbp_bins_of`: the bins that may hold rows under a node, in order. `None` stands for the rows whose bin is
/// NULL, and comes last.
pub fn bins_of(name: Option<&str>, node: &Given) -> Vec<Option<i32>> {
    Router::with(usable(name), |router| {
        let nodes = router.descend(&router.node(node));
        let mut bins = Vec::from_iter(router.bins_under(&nodes));
        bins.sort_by_key(Option::is_none);
        bins
    })
}

/// Answers `sbp_bin_for`: the bin for a new row under a node. It looks at the rows directly under the node, then at
/// all those under it, and then does the same for each ancestor. The inbox is the last resort.
pub fn bin_for(name: Option<&str>, node: &Given) -> i32 {
    Router::with(usable(name), |router| {
        let mut next = Some(router.node(node));
        let mut seen = HashSet::default();
        while let Some(node) = next {
            let is_in_cycle = !seen.insert(node.clone());
            if is_in_cycle {
                break;
            }
            if let Some(bin) = router.best_bin(node.key.as_slice()) {
                return bin;
            }
            if let Some(bin) = router.best_bin(&router.descend(&node)) {
                return bin;
            }
            next = router.tree.parent(&node);
        }
        INBOX
    })
}

/// The type of the parent column, and the values of it that the rows under a node have, in order.
pub fn nodes_under(table: Oid, node: &Given) -> (Type, Vec<Owned>) {
    Router::with(table, |router| {
        let parent_type = router.layout.parent.of;
        let mut nodes = router.descend(&router.node(node));
        if parent_type.kind == Kind::Integer {
            nodes.retain(|node| parent_type.holds(node.value().word()));
        }
        nodes.sort_unstable();
        (parent_type, nodes)
    })
}

/// Finds the leaf table for `sbp_subtree` by its row type, and locks it.
pub fn on_row_type(row_type: Type) -> Oid {
    let table = row_type.table();
    let require_layout = || {
        if Record::on_table(table).is_none() {
            let message = format!("there is no layout on {}", row_type.name());
            let hint = "Pass NULL::leaf_table, for a table that sbp_create_layout was called on.";
            problem(ERRCODE_UNDEFINED_OBJECT, message, hint).raise()
        }
    };
    require_layout();
    Lock::AccessShare.take(table);
    require_layout();
    table
}

/// Answers a call of `sbp_subtree` that was not planned together with the query that makes it.
pub fn subtree(table: Oid, node: &Given, rows: &mut ResultSet) {
    Router::with(table, |router| {
        let layout = router.layout;
        let top = router.node(node);
        let mut condition = router.directly_under(&router.descend(&top));
        if !layout.definition.two_tables {
            let is_top = layout.id.is_any(top.key.iter().map(Owned::value));
            condition = sql!("{condition} AND NOT {is_top}", condition, is_top);
        }

        let query = sql!("SELECT * FROM {table} WHERE {condition}", table = layout.table, condition);
        // Partitions are pruned without constraint exclusion, which would evaluate the owner's checks as the caller.
        pg::with_settings(&[(c"constraint_exclusion", "off")], || rows.extend(&query));
    });
}

/// Whether the lookups of a layout give the same for as long as the snapshot and the role stay the same. A view or a
/// policy may read anything else, such as a setting.
pub fn rests_on_snapshot_alone(name: Option<&str>) -> bool {
    let Some(cached) = name.and_then(only_usable).and_then(CachedLayout::of) else { return false };
    let tree = &cached.layout.tree;
    matches!(tree.kind, PLAIN_TABLE | MATERIALIZED_VIEW) && !tree.has_row_security
}

/// The leaf table of the layout with this name, if no other has the name and the caller may use it.
pub fn only_usable(name: &str) -> Option<Oid> {
    let registry = registry();
    let mut named = registry.records.iter().filter(|record| record.definition.name == name);
    let first = named.next()?;
    if named.next().is_some() || !may_use(first) {
        return None;
    }
    first.part(Part::LeafTable)
}

/// The leaf table of the layout with this name that the caller may use. It raises an error unless there is just one.
fn usable(name: Option<&str>) -> Oid {
    if let Some(table) = name.and_then(only_usable) {
        return table;
    }
    Record::named_among(name, may_use).part(Part::LeafTable).expect("it may be used")
}

fn may_use(record: &Record) -> bool {
    let Some(table) = record.part(Part::LeafTable) else { return false };
    Role::current().may("SELECT, INSERT", On::AnyColumn(table))
}

/// Locks the tree of the layout on a table, and returns the layout as it is then. It raises an error that says why, if
/// there is none or a broken one.
fn lock_tree_of(table: Oid) -> Rc<CachedLayout> {
    if let Some(tree) = CachedLayout::of(table).map(|cached| cached.layout.tree.oid) {
        Lock::AccessShare.take(tree);
        if let Some(cached) = CachedLayout::of(table) {
            return cached;
        }
    }
    // Without a name, `Record::named` raises the error for a layout that does not exist.
    let record = Record::on_table(table).unwrap_or_else(|| Record::named(None));
    let problems = record.try_open().err().unwrap_or_default();
    listed(&format!("{record} cannot be used"), &problems).raise()
}

/// What one lookup works with.
struct Router<'a> {
    cached: &'a CachedLayout,
    layout: &'a Layout,
    tree: Tree<'a>,
    /// Whether the routes have every row that the calling statement sees.
    is_routed: bool,
}

impl Router<'_> {
    /// Runs `work` with the router for the layout on a table.
    fn with<T>(table: Oid, work: impl FnOnce(&Router) -> T) -> T {
        let locked = lock_tree_of(table);
        let trusted = CachedLayout::trusted(table);
        let cached = trusted.as_ref().unwrap_or(&locked);
        work(&Router {
            cached,
            layout: &cached.layout,
            tree: Tree::new(cached),
            is_routed: trusted.is_some(),
        })
    }

    fn node(&self, given: &Given) -> Node {
        self.tree.node(given.of, given.key.as_ref().map(Owned::value))
    }

    /// The keys of a node and of all the nodes under it.
    fn descend(&self, top: &Node) -> Vec<Owned> {
        self.tree.descend(top, |nodes| self.directly_under(nodes))
    }

    /// The inbox and the bins that these nodes have routes to, unless routing is off.
    fn routed_bins(&self, nodes: &[Owned]) -> Option<BTreeSet<Option<i32>>> {
        if !self.is_routed {
            return None;
        }
        let hashes = nodes.iter().flat_map(|key| stored_hashes(self.layout.parent.of, key.value())).collect();
        let routes = self.cached.routes_from(hashes);
        Some(routes.iter().map(|route| route.bin).chain([Some(INBOX)]).collect())
    }

    /// A condition for the leaf table's rows whose parent is one of these nodes.
    fn directly_under(&self, nodes: &[Owned]) -> Sql {
        let has_parent = self.layout.parent.is_any(nodes.iter().map(Owned::value));
        match self.routed_bins(nodes) {
            Some(bins) => sql!("{has_parent} AND {in_bins}", has_parent, in_bins = self.layout.in_bins(bins)),
            None => has_parent,
        }
    }

    /// The bins that may hold rows directly under these nodes, and the inbox. Without routes it reads the rows as
    /// the owner, which tells no more than the routes would.
    fn bins_under(&self, nodes: &[Owned]) -> BTreeSet<Option<i32>> {
        if let Some(bins) = self.routed_bins(nodes) {
            return bins;
        }
        let layout = self.layout;
        let query = sql!(
            "SELECT DISTINCT {bin} FROM {table} WHERE {rows}",
            bin = layout.bin.name,
            table = layout.table,
            rows = self.directly_under(nodes)
        );
        let bins = layout.owner.run_unforced(&[(c"search_path", &layout.search_path())], || {
            query.under(Snapshot::Caller).rows(|row| row.integer(0).and_then(|bin| bin.try_into().ok()))
        });
        bins.into_iter().chain([Some(INBOX)]).collect()
    }

    /// The emptiest of the bins that have rows directly under these nodes, and are not being drained.
    fn best_bin(&self, nodes: &[Owned]) -> Option<i32> {
        let mut ids = Vec::from_iter(self.bins_under(nodes).into_iter().flatten());
        // Routes may still name a bin whose partition was dropped by hand.
        ids.retain(|&id| id >= 0 && (!self.is_routed || self.has_partition_for(id)));

        let bins = self.cached.bins.as_ref().map_or_else(Bins::new, |index| index.read(&ids));
        ids.retain(|&id| !self.layout.is_closed(id, &bins));
        ids.into_iter().min_by(|&a, &b| self.fullness(a, &bins).total_cmp(&self.fullness(b, &bins)))
    }

    fn has_partition_for(&self, bin: i32) -> bool {
        let mut partitions = self.cached.partitions.values();
        partitions.any(|partition| partition.lists(Some(bin)) || partition.bound.is_default)
    }

    /// A bin's last known weight over its capacity. A bin that has no row in the table of bins counts as the fullest.
    fn fullness(&self, id: i32, bins: &Bins) -> f64 {
        let Some(bin) = bins.get(&id) else { return f64::INFINITY };
        let capacity = self.layout.capacity_of(id, bins).map_or(1.0, |capacity| decimal(&capacity).to_f64());
        bin.weight.to_f64() / capacity
    }
}
