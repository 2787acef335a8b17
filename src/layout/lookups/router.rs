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
use crate::pg::{self, Kind, Lock, On, Owned, ResultSet, Role, Snapshot, Sql, Type, sql};
use crate::table::{self, INBOX, key_hash, problem};

/// The argument that names a node.
pub struct Given {
    pub of: Type,
    pub key: Option<Owned>,
}

struct Router<'a> {
    cached: &'a CachedLayout,
    layout: &'a Layout,
    tree: Tree<'a>,
    is_routed: bool,
}

/// `None` stands for the rows whose bin is null.
pub fn bins_of(name: Option<&str>, node: &Given) -> Vec<Option<i32>> {
    Router::with(usable(name), |router| {
        let mut bins = Vec::from_iter(router.bins_under(&router.descend(&router.node(node))));
        bins.sort_by_key(Option::is_none);
        bins
    })
}

pub fn bin_for(name: Option<&str>, node: &Given) -> i32 {
    Router::with(usable(name), |router| {
        let (mut node, mut seen) = (Some(router.node(node)), HashSet::default());
        while let Some(at) = node.filter(|it| seen.insert((it.row, it.key.clone()))) {
            if let Some(bin) =
                router.best_bin(at.key.as_slice()).or_else(|| router.best_bin(&router.descend(&at)))
            {
                return bin;
            }
            node = router.tree.parent(&at);
        }
        INBOX
    })
}

/// The values of the parent column that the rows under a node have, in order. They have that column's type.
pub fn nodes_under(table: Oid, node: &Given) -> (Type, Vec<Owned>) {
    Router::with(table, |router| {
        let (of, mut nodes) = (router.layout.parent.of, router.descend(&router.node(node)));
        nodes.retain(|node| of.kind != Kind::Integer || of.holds(node.value().word()));
        nodes.sort_unstable();
        (of, nodes)
    })
}

/// Finds the leaf table for `sbp_subtree`, and locks it.
pub fn on_row_type(row_type: Type) -> Oid {
    let table = row_type.table();
    let require = || {
        if Record::on_table(table).is_none() {
            let hint = "Pass NULL::leaf_table, for a table that sbp_create_layout was called on.";
            problem(ERRCODE_UNDEFINED_OBJECT, format!("there is no layout on {}", row_type.name()), hint)
                .raise()
        }
    };
    require();
    Lock::AccessShare.take(table);
    require();
    table
}

/// For a call that was not planned with its caller.
pub fn subtree(table: Oid, node: &Given, rows: &mut ResultSet) {
    Router::with(table, |router| {
        let (layout, top) = (router.layout, router.node(node));
        let is_top = || layout.id.is_any(top.key.iter().map(Owned::value));
        let query = sql!(
            "SELECT * FROM {table} WHERE {rows}{below}",
            table = layout.table,
            rows = router.directly_under(&router.descend(&top)),
            below = (!layout.definition.two_tables).then(|| sql!(" AND NOT {top}", top = is_top()))
        );
        // Partitions are pruned without it, and it would evaluate the owner's checks as the caller.
        pg::with_settings(&[(c"constraint_exclusion", "off")], || rows.extend(&query));
    });
}

fn may_use(record: &Record) -> bool {
    record
        .part(Part::LeafTable)
        .is_some_and(|table| Role::current().may("SELECT, INSERT", On::AnyColumn(table)))
}

/// The leaf table of a layout that the caller may use.
fn usable(name: Option<&str>) -> Oid {
    let table = || Record::named_among(name, may_use).part(Part::LeafTable).expect("it may be used");
    name.and_then(only_usable).unwrap_or_else(table)
}

/// The same, unless there is any doubt.
pub fn only_usable(name: &str) -> Option<Oid> {
    let registry = registry();
    let mut named = registry.records.iter().filter(|record| record.definition.name == name);
    named.next().filter(|&first| named.next().is_none() && may_use(first))?.part(Part::LeafTable)
}

/// Whether the lookups of a layout give the same for as long as the snapshot and the role stay the same. A view or a
/// policy may read anything else, such as a setting.
pub fn rests_on_snapshot_alone(name: Option<&str>) -> bool {
    let cached = name.and_then(only_usable).and_then(CachedLayout::of);
    cached.is_some_and(|cached| {
        b"rm".contains(&cached.layout.tree.kind) && !cached.layout.tree.has_row_security
    })
}

/// That of a layout whose tree is locked, or the error that says why there is none.
fn cached_layout_of(table: Oid) -> Rc<CachedLayout> {
    let tree = CachedLayout::of(table).map(|cached| cached.layout.tree.oid);
    tree.inspect(|&tree| Lock::AccessShare.take(tree)).and_then(|_| CachedLayout::of(table)).unwrap_or_else(
        || {
            let record = Record::on_table(table).unwrap_or_else(|| Record::named(None));
            let problems = record.try_open().err().unwrap_or_default();
            table::listed(&format!("{record} cannot be used"), &problems).raise()
        },
    )
}

impl Router<'_> {
    fn with<T>(table: Oid, work: impl FnOnce(&Router) -> T) -> T {
        let (cached, trusted) = (cached_layout_of(table), CachedLayout::trusted(table));
        let cached = trusted.as_ref().unwrap_or(&cached);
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

    fn descend(&self, top: &Node) -> Vec<Owned> {
        self.tree.descend(top, |nodes| self.directly_under(nodes))
    }

    fn routed_bins(&self, nodes: &[Owned]) -> Option<BTreeSet<Option<i32>>> {
        let hashes = || nodes.iter().map(|key| key_hash(self.layout.parent.of, key.value())).collect();
        self.is_routed
            .then(|| self.cached.routes_from(hashes()).iter().map(|it| it.bin).chain([Some(INBOX)]).collect())
    }

    /// A condition for the leaf table's rows whose parent is one of these nodes.
    fn directly_under(&self, nodes: &[Owned]) -> Sql {
        let layout = self.layout;
        sql!(
            "{parents}{bins}",
            parents = layout.parent.is_any(nodes.iter().map(Owned::value)),
            bins = self.routed_bins(nodes).map(|bins| sql!(" AND {bins}", bins = layout.in_bins(bins)))
        )
    }

    /// The bins that may hold rows directly under these nodes, and the inbox. Without routes it looks, as the
    /// owner, which tells no more than they would.
    fn bins_under(&self, nodes: &[Owned]) -> BTreeSet<Option<i32>> {
        self.routed_bins(nodes).unwrap_or_else(|| {
            let (Layout { table, bin, .. }, rows) = (self.layout, self.directly_under(nodes));
            let query = sql!("SELECT DISTINCT {bin} FROM {table} WHERE {rows}", bin = bin.name, table, rows);
            let read = || {
                query.under(Snapshot::Caller).rows(|row| row.integer(0).and_then(|bin| bin.try_into().ok()))
            };
            let bins = self.layout.owner.run_unforced(&[(c"search_path", &self.layout.search_path())], read);
            bins.into_iter().chain([Some(INBOX)]).collect()
        })
    }

    /// The emptiest bin of the rows directly under these nodes that is not being drained.
    fn best_bin(&self, nodes: &[Owned]) -> Option<i32> {
        let (layout, mut ids) = (self.layout, Vec::from_iter(self.bins_under(nodes).into_iter().flatten()));
        // Routes may still name a bin whose partition was dropped by hand.
        let takes =
            |id: i32| self.cached.partitions.values().any(|it| it.names(Some(id)) || it.bound.is_default);
        ids.retain(|&id| id >= 0 && (!self.is_routed || takes(id)));
        let bins = self.cached.bins.as_ref().map_or_else(Default::default, |index| index.read(&ids));
        let fullness = |id: i32| {
            let capacity = layout.capacity_of(id, &bins).map_or(1.0, |capacity| decimal(&capacity).to_f64());
            bins.get(&id).map_or(f64::INFINITY, |bin| bin.weight.to_f64() / capacity)
        };
        ids.into_iter()
            .filter(|&id| !layout.is_closed(id, &bins))
            .min_by(|&a, &b| fullness(a).total_cmp(&fullness(b)))
    }
}
