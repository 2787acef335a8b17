//! What the scan node knows of a partitioned table without opening a partition.

use foldhash::HashMap;
use pgrx::pg_sys::{self, Oid, TransactionId};

use crate::pg::catalog::cache;
use crate::pg::catalog::system::Bound;
use crate::pg::values::fields::altered_in_use;

/// A table that is partitioned by its bin, as the catalogs had it in one generation of the caches.
pub struct Shape {
    pub table: Oid,
    /// The number of the bin column.
    pub bin_column: i16,
    /// Whether the node can read every partition by itself.
    pub is_readable: bool,
    pub members: Vec<Member>,
    /// The valid B-trees of the table.
    pub indexes: Vec<SharedIndex>,
    pub store: Option<Store>,
    /// A table that has as many rows as this one, and is among its companions.
    pub counted_in: Option<Oid>,
    /// The tables in which bins are looked up.
    pub companions: Vec<Oid>,
    pub(super) generation: u64,
    /// The position of the member that lists each bin.
    listing: HashMap<Option<i64>, usize>,
    default: Option<usize>,
    pub(super) size: Size,
    /// The indexes that have a part which older snapshots may not use, each with the transaction that made the part.
    recent: Vec<(Oid, TransactionId)>,
}

/// A partition.
pub struct Member {
    pub oid: Oid,
    pub bound: Bound,
    pub is_inbox: bool,
}

/// A partitioned index.
pub struct SharedIndex {
    pub oid: Oid,
    /// The part of the index that each member has, in their order.
    pub parts: Vec<Oid>,
    /// How many of its columns count. Those of a key are followed by the bin, which does not.
    pub width: usize,
    /// Whether no two rows of the table agree in those columns.
    pub is_unique: bool,
    /// The copy of the index that the key directory has.
    pub global: Option<Oid>,
}

/// The table of a key directory.
pub struct Store {
    pub oid: Oid,
    /// For the number of each column of the table that an entry has, its number in the store.
    pub columns: HashMap<i16, i16>,
    /// The position among the table's indexes of one that finds the row of any entry.
    pub locator: usize,
}

/// What VACUUM and ANALYZE last found in the members.
#[derive(Default)]
pub(super) struct Size {
    pub pages: f64,
    pub visible_pages: f64,
    pub rows: f64,
    pub rows_in_inbox: f64,
    /// The member that has the most rows.
    pub largest: Oid,
}

impl Shape {
    /// A shape that the node cannot read, and that has no directory.
    pub fn new(table: Oid, bin_column: i16, members: Vec<Member>, indexes: Vec<SharedIndex>) -> Self {
        let mut listing = HashMap::default();
        for (position, member) in members.iter().enumerate() {
            listing.extend(member.bound.values.iter().map(|&bin| (bin, position)));
        }
        let makers_of = |index: &SharedIndex| {
            Vec::from_iter(index.parts.iter().filter_map(|&part| Some((index.oid, usable_after(part)?))))
        };
        Self {
            table,
            bin_column,
            is_readable: false,
            store: None,
            counted_in: None,
            companions: Vec::new(),
            generation: cache::generation(),
            listing,
            default: members.iter().position(|member| member.bound.is_default),
            size: Size::of(&members),
            recent: indexes.iter().flat_map(makers_of).collect(),
            members,
            indexes,
        }
    }

    /// The position of the member that takes the rows of a bin.
    pub(super) fn member_for(&self, bin: Option<i64>) -> Option<usize> {
        self.listing.get(&bin).copied().or(self.default)
    }

    /// Whether each part of an index has every row that the active snapshot sees.
    pub(super) fn may_use(&self, index: Oid) -> bool {
        // SAFETY: a statement that may read the table is planned under a snapshot.
        self.recent.iter().all(|&(recent, made_by)| {
            recent != index || unsafe { is_seen(made_by, pg_sys::GetActiveSnapshot()) }
        })
    }

    pub(super) fn index(&self, oid: Oid) -> Option<&SharedIndex> {
        self.indexes.iter().find(|index| index.oid == oid)
    }
}

impl Size {
    fn of(members: &[Member]) -> Self {
        let mut size = Self::default();
        let mut most_rows = -1.0;
        for member in members {
            // SAFETY: the cache holds rows of pg_class.
            let class = unsafe {
                cached::<pg_sys::FormData_pg_class>(pg_sys::SysCacheIdentifier::RELOID, member.oid)
            };
            let Some((class, _)) = class else { continue };
            let rows = f64::from(class.reltuples).max(0.0);
            size.pages += f64::from(class.relpages.max(0));
            size.visible_pages += f64::from(class.relallvisible);
            size.rows += rows;
            if member.is_inbox {
                size.rows_in_inbox = rows;
            }
            if rows > most_rows {
                most_rows = rows;
                size.largest = member.oid;
            }
        }
        size
    }
}

/// The transaction that a snapshot must be newer than to use an index, if there is one.
pub(super) fn usable_after(index: Oid) -> Option<TransactionId> {
    // SAFETY: the cache holds rows of pg_index.
    let (entry, made_by) =
        unsafe { cached::<pg_sys::FormData_pg_index>(pg_sys::SysCacheIdentifier::INDEXRELID, index) }?;
    entry.indcheckxmin.then_some(made_by)
}

/// Whether a transaction had ended when a snapshot was taken.
///
/// # Safety
/// The snapshot is one of a statement.
pub(super) unsafe fn is_seen(transaction: TransactionId, snapshot: pg_sys::Snapshot) -> bool {
    !pg_sys::TransactionIdIsNormal(transaction)
        || !unsafe { pg_sys::XidInMVCCSnapshot(transaction, snapshot) }
}

/// The fixed part of a row of a system cache, and the transaction that wrote it.
///
/// # Safety
/// The cache has one key, and `Form` is how its rows begin.
pub(super) unsafe fn cached<Form>(
    cache: pg_sys::SysCacheIdentifier::Type,
    key: Oid,
) -> Option<(Form, TransactionId)> {
    unsafe {
        let row = pg_sys::SearchSysCache1(cache as i32, key.into());
        let header = row.as_ref()?.t_data;
        let form = header.byte_add((*header).t_hoff.into()).cast::<Form>().read();
        let written_by = pg_sys::htup::HeapTupleHeaderGetXmin(header);
        pg_sys::ReleaseSysCache(row);
        Some((form, written_by))
    }
}

/// Opens a partitioned index, which has no pages and so needs no lock of its own.
///
/// # Safety
/// The index's table is locked. The caller closes the index, or an abort does.
pub(super) unsafe fn open_partitioned(index: Oid) -> pg_sys::Relation {
    let relation = unsafe { pg_sys::RelationIdGetRelation(index) };
    if relation.is_null() {
        altered_in_use().raise()
    }
    relation
}
