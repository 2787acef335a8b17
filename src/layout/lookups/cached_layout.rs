//! What a lookup needs to know of a layout, kept by each session, and the probes that it makes.

use std::ops::ControlFlow::Continue;
use std::rc::Rc;

use foldhash::HashMap;
use pgrx::pg_sys::Oid;

use super::descent::QuickTree;
use crate::layout::opened::Layout;
use crate::layout::record::Record;
use crate::layout::state::bins::BinIndex;
use crate::layout::state::route_index::RouteIndex;
use crate::layout::state::routes::Route;
use crate::pg::cache::{self, Cache};
use crate::pg::planning::Values;
use crate::pg::{Comparison, Field, Indexed, Lock, Owned, Visibility};
use crate::table::keys::Directory;
use crate::table::{Attribute, INBOX, Partition};

pub struct CachedLayout {
    pub layout: Layout,
    /// The operator class whose equality the hashes of routes follow.
    pub parent_class: Oid,
    pub partitions: HashMap<Oid, Partition>,
    pub has_shards: bool,
    pub directory: Option<Rc<Directory>>,
    /// The bin and the leaf's key in an entry of the directory.
    entry: Option<(Field, Option<Field>)>,
    /// `None` unless the triggers see every write.
    routes: Option<RouteIndex>,
    pub(super) bins: Option<BinIndex>,
    pub(super) tree: Option<QuickTree>,
}

/// An entry of the key directory.
#[derive(PartialEq)]
pub struct Entry {
    pub bin: Option<i32>,
    pub id: Option<Owned>,
    place: [u16; 3],
}

impl CachedLayout {
    /// `None` for a table without a layout, or with a broken one.
    pub fn of(table: Oid) -> Option<Rc<Self>> {
        thread_local!(static CACHE: Cache<CachedLayout> = Cache::default());
        CACHE.with(|cache| cache.get(table, || Self::read(Record::on_table(table)?.try_open().ok()?)))
    }

    /// If its routes and its directory have every row that the calling statement sees. They are then locked.
    ///
    /// The triggers are as they should be now, and sbp restores them only together with deleting the route that says
    /// so. If the one that the snapshot has is still there, they have been so all along.
    pub fn trusted(table: Oid) -> Option<Rc<Self>> {
        cache::catch_up();
        let cached = Self::of(table)?;
        let routes = cached.routes?;
        Lock::AccessShare.take(routes.table());
        cached.directory.iter().for_each(|directory| Lock::AccessShare.take(directory.store.oid));
        if !Self::of(table).is_some_and(|again| Rc::ptr_eq(&again, &cached)) {
            return Self::trusted(table);
        }
        routes
            .find(Route { node: 0, bin: Some(INBOX) }, Visibility::Caller, |found| found.is_current())
            .then_some(cached)
    }

    fn read(layout: Layout) -> Option<Self> {
        let (table, directory) = (&layout.table, Directory::of(layout.table.oid));
        let entry = directory.as_ref().and_then(|directory| {
            let field = |column: &Attribute| {
                Field::find(directory.store.oid, &column.name).filter(|it| it.of == column.of)
            };
            Some((field(&layout.bin)?, field(&layout.id)))
        });
        let is_watched = table.is_partitioned() && layout.triggers_are_current();
        let partitions = table.partitions();
        Some(Self {
            has_shards: partitions.iter().any(|it| it.remote.is_some()),
            partitions: partitions.into_iter().map(|it| (it.table.oid, it)).collect(),
            directory: directory.filter(|_| entry.is_some()),
            parent_class: layout.parent.of.usual_class(),
            bins: BinIndex::of(&layout),
            entry,
            routes: RouteIndex::of(&layout).filter(|_| is_watched),
            tree: QuickTree::of(&layout),
            layout,
        })
    }

    /// Whether the tree is a table without policies, whose rows depend on nothing but the snapshot.
    pub fn has_plain_tree(&self) -> bool {
        self.tree.is_some()
    }

    /// What it takes to start a scan of every partition, in local ones. A shard is contacted even if no row is fetched.
    pub fn weight(&self) -> f64 {
        self.partitions.len() as f64 * if self.has_shards { 1000.0 } else { 1.0 }
    }

    /// The routes from these nodes, of one that is trusted.
    pub fn routes_from(&self, nodes: Vec<i64>) -> Vec<Route> {
        self.routes.map_or_else(Vec::new, |routes| routes.from(nodes))
    }

    /// The entries that have, in each column of a global index, one of its values. Each comes with the type that
    /// the column's operator takes it as.
    pub fn entries(&self, index: Oid, columns: &[(Values, Oid)], visibility: Visibility) -> Vec<Entry> {
        let (Some((directory, (bin, id))), mut entries) =
            (self.directory.as_ref().zip(self.entry), Vec::new())
        else {
            return Vec::new();
        };
        let types: Vec<_> = columns.iter().map(|(values, taken)| (values.of, *taken)).collect();
        Indexed { table: directory.store.oid, index }.search(
            visibility,
            &types,
            Comparison::Equal,
            |finder| {
                for mut number in 0..columns.iter().map(|column| column.0.all.len()).product() {
                    let pick = |(values, _): &'_ (Values, Oid)| {
                        let at = number % values.all.len();
                        number /= values.all.len();
                        at
                    };
                    let picks: Vec<_> = columns.iter().map(pick).collect();
                    let key: Vec<_> =
                        columns.iter().zip(picks).map(|(column, at)| column.0.all[at].value()).collect();
                    finder.each(&key, |found| {
                        let bin = found.word(bin).and_then(|bin| bin.try_into().ok());
                        entries.push(Entry {
                            bin,
                            id: id.and_then(|id| found.get(id)),
                            place: found.place(),
                        });
                        Continue(())
                    });
                }
            },
        );
        entries
    }

    /// Whether this is still a global index of its directory.
    pub fn has_key(&self, index: Oid) -> bool {
        self.directory
            .iter()
            .flat_map(|directory| &directory.keys)
            .any(|key| key.global.relation.oid == index)
    }
}
