//! What a lookup needs to know of a layout, kept by each session, and the probes that it makes.

use std::cell::OnceCell;
use std::ops::ControlFlow::Continue;
use std::rc::Rc;

use foldhash::HashMap;
use pgrx::pg_sys::Oid;

use super::path_tree::PathTree;
use super::quick_tree::QuickTree;
use crate::layout::opened::Layout;
use crate::layout::record::Record;
use crate::layout::state::bins::BinIndex;
use crate::layout::state::route_index::RouteIndex;
use crate::layout::state::routes::{COMPLETE, Route};
use crate::pg::cache::{self, Cache};
use crate::pg::planning::Values;
use crate::pg::{Comparison, Ctid, Field, Indexed, Lock, Owned, SearchType, Value, Visibility};
use crate::table::keys::Directory;
use crate::table::{Attribute, Partition};

/// In a table with shards, starting the scan of a partition counts as so many local ones.
const SHARD_START_WEIGHT: f64 = 1000.0;

pub struct CachedLayout {
    pub layout: Layout,
    /// The operator class whose equality the hashes of routes follow.
    pub parent_class: Oid,
    pub partitions: HashMap<Oid, Partition>,
    pub has_shards: bool,
    /// The key directory, if there is one and its entries have the bin.
    pub directory: Option<Rc<Directory>>,
    entry_fields: Option<EntryFields>,
    /// The routes, unless the triggers may miss a write, or the key directory is not sealed.
    routes: Option<RouteIndex>,
    pub(super) bins: Option<BinIndex>,
    pub(super) quick_tree: Option<QuickTree>,
    path_tree: OnceCell<Option<PathTree>>,
}

/// The values to look for in one column of an index.
pub struct ColumnValues {
    pub values: Values,
    /// The type that the column's operator takes the values as.
    pub taken_as: Oid,
}

impl ColumnValues {
    pub fn count(&self) -> usize {
        self.values.all.len()
    }

    fn search_type(&self) -> SearchType {
        SearchType { given: self.values.of, taken_as: self.taken_as }
    }
}

/// An entry of the key directory.
#[derive(PartialEq)]
pub struct Entry {
    pub bin: Option<i32>,
    /// The leaf's key, if the directory has that column.
    pub id: Option<Owned>,
    /// The entry's ctid, so that two versions of one entry are not equal.
    ctid: Ctid,
}

/// The columns of the key directory that an [`Entry`] is read from.
#[derive(Clone, Copy)]
struct EntryFields {
    bin: Field,
    id: Option<Field>,
}

impl EntryFields {
    fn of(directory: &Directory, layout: &Layout) -> Option<Self> {
        let field = |column: &Attribute| {
            Field::find(directory.store.oid, &column.name).filter(|field| field.of == column.of)
        };
        Some(Self { bin: field(&layout.bin)?, id: field(&layout.id) })
    }
}

impl CachedLayout {
    /// The layout on a table, unless it has none or a broken one.
    pub fn of(table: Oid) -> Option<Rc<Self>> {
        thread_local!(static CACHE: Cache<CachedLayout> = Cache::default());
        let read = || {
            let layout = Record::on_table(table)?.try_open().ok()?;
            Some(Self::read(layout))
        };
        CACHE.with(|cache| cache.get(table, read))
    }

    /// The layout on a table, if its routes and its directory have every row that the calling statement sees. Both
    /// are then locked.
    ///
    /// The triggers are as they should be now, and sbp restores them only together with deleting the route
    /// [`COMPLETE`]. If the row of it that the snapshot has is still there, they have been so all along.
    pub fn trusted(table: Oid) -> Option<Rc<Self>> {
        cache::catch_up();
        let cached = Self::of(table)?;
        let routes = cached.routes?;

        Lock::AccessShare.take(routes.table());
        if let Some(directory) = &cached.directory {
            Lock::AccessShare.take(directory.store.oid);
        }
        // Taking a lock may have brought word of a change.
        let is_unchanged = Self::of(table).is_some_and(|again| Rc::ptr_eq(&again, &cached));
        if !is_unchanged {
            return Self::trusted(table);
        }

        let is_complete = routes.has_row(COMPLETE, Visibility::Caller, |row| row.is_current());
        is_complete.then_some(cached)
    }

    fn read(layout: Layout) -> Self {
        let table = &layout.table;
        let directory = Directory::of(table.oid);
        let entry_fields = directory.as_ref().and_then(|directory| EntryFields::of(directory, &layout));
        let sees_every_write =
            table.is_partitioned() && layout.triggers_are_current() && layout.keys_are_sealed();
        let partitions = table.partitions();
        Self {
            has_shards: partitions.iter().any(|partition| partition.remote.is_some()),
            partitions: partitions.into_iter().map(|partition| (partition.table.oid, partition)).collect(),
            directory: if entry_fields.is_some() { directory } else { None },
            parent_class: layout.parent.of.default_operator_class(),
            bins: BinIndex::of(&layout),
            entry_fields,
            routes: if sees_every_write { RouteIndex::of(&layout) } else { None },
            quick_tree: QuickTree::of(&layout),
            path_tree: OnceCell::new(),
            layout,
        }
    }

    /// The tree, if it is one of paths. It is read only when a lookup needs it, since that can fail.
    pub fn path_tree(&self) -> Option<&PathTree> {
        self.path_tree.get_or_init(|| PathTree::of(&self.layout)).as_ref()
    }

    /// Whether the tree is a table without policies, whose rows depend on nothing but the snapshot.
    pub fn has_plain_tree(&self) -> bool {
        self.quick_tree.is_some()
    }

    /// What it takes to start a scan of every partition, counted in local partitions. A shard is contacted even if no
    /// row is fetched.
    pub fn weight(&self) -> f64 {
        let each = if self.has_shards { SHARD_START_WEIGHT } else { 1.0 };
        self.partitions.len() as f64 * each
    }

    /// The table of the routes, unless they are not to be used.
    pub fn table_of_routes(&self) -> Option<Oid> {
        self.routes.map(RouteIndex::table)
    }

    /// The routes from these nodes. The layout must be [trusted](Self::trusted).
    pub fn routes_from(&self, nodes: Vec<i64>) -> Vec<Route> {
        self.routes.map_or_else(Vec::new, |routes| routes.routes_from(nodes))
    }

    /// The entries of the key directory that have, in each column of a global index, one of that column's values.
    pub fn entries(&self, index: Oid, columns: &[ColumnValues], visibility: Visibility) -> Vec<Entry> {
        let (Some(directory), Some(fields)) = (&self.directory, self.entry_fields) else {
            return Vec::new();
        };
        let types: Vec<_> = columns.iter().map(ColumnValues::search_type).collect();
        let combinations: usize = columns.iter().map(ColumnValues::count).product();

        let mut entries = Vec::new();
        let indexed = Indexed { table: directory.store.oid, index };
        indexed.search(visibility, &types, Comparison::Equal, |finder| {
            for number in 0..combinations {
                finder.each(&combination(columns, number), |row| {
                    entries.push(Entry {
                        bin: row.word(fields.bin).and_then(|bin| bin.try_into().ok()),
                        id: fields.id.and_then(|id| row.get(id)),
                        ctid: row.ctid(),
                    });
                    Continue(())
                });
            }
        });
        entries
    }

    /// Whether an index is still a global index of the key directory.
    pub fn has_key(&self, index: Oid) -> bool {
        let Some(directory) = &self.directory else { return false };
        directory.keys.iter().any(|key| key.global.relation.oid == index)
    }
}

/// One of the ways to pick a value for each column. As `number` counts up, the first column's value changes fastest.
fn combination(columns: &[ColumnValues], mut number: usize) -> Vec<Value<'_>> {
    let mut key = Vec::with_capacity(columns.len());
    for ColumnValues { values, .. } in columns {
        key.push(values.all[number % values.all.len()].value());
        number /= values.all.len();
    }
    key
}
