//! What the scan node knows of a partitioned table without opening a partition.

use std::cell::{Cell, OnceCell};

use foldhash::HashMap;
use pgrx::pg_sys::{self, Oid, TransactionId};

use super::catalogs::{class_of, is_seen, usable_after};
use super::size::Size;
use crate::pg::catalog::cache;
use crate::pg::catalog::system::Bound;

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
    /// Whether a partition has an index that the node cannot use.
    pub has_other_indexes: bool,
    /// The tables that are locked with a plan: those in which bins are looked up, and the inbox.
    pub companions: Vec<Oid>,
    generation: u64,
    /// The position of the member that lists each bin.
    listing: HashMap<Option<i64>, usize>,
    default: Option<usize>,
    pub(super) size: Size,
    /// The transaction that last changed each member's row in `pg_class`.
    pub(super) changed_by: Vec<Option<TransactionId>>,
    /// The directory has been found to serve a snapshot that is older than this transaction, and so serves all newer ones.
    pub(super) served_before: Cell<Option<TransactionId>>,
    /// How the columns of the store's locator are searched.
    pub(super) locator_columns: OnceCell<Vec<LocatorColumn>>,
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

/// A column of the index that finds the row of an entry.
pub(super) struct LocatorColumn {
    /// Where its value is in an entry, counted from 0.
    pub position: usize,
    /// The function of its equality.
    pub function: Oid,
    pub collation: Oid,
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
        let inbox = members.iter().find(|member| member.is_inbox).map(|member| member.oid);
        Self {
            table,
            bin_column,
            is_readable: false,
            store: None,
            counted_in: None,
            has_other_indexes: false,
            companions: Vec::new(),
            generation: cache::generation(),
            listing,
            default: members.iter().position(|member| member.bound.is_default),
            size: Size::of(table, members.iter().map(|member| member.oid), inbox),
            changed_by: members
                .iter()
                .map(|member| class_of(member.oid).map(|(_, changed_by)| changed_by))
                .collect(),
            served_before: Cell::new(None),
            locator_columns: OnceCell::new(),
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

    /// Whether this session has heard of no change since the shape was read.
    pub(super) fn is_current(&self) -> bool {
        self.generation == cache::generation()
    }

    pub(super) fn index(&self, oid: Oid) -> Option<&SharedIndex> {
        self.indexes.iter().find(|index| index.oid == oid)
    }
}
