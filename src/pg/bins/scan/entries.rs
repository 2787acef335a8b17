//! Searches a global index. Each entry names a bin and has a key, by which its row is found in that bin.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, IndexScanDesc, Oid, Relation, ScanDirection, ScanKeyData, TupleTableSlot};

use super::keys::Keys;
use super::rows::{Rows, open_index};
use crate::pg::bins::catalogs::open_partitioned;
use crate::pg::bins::shape::{LocatorColumn, Shape, SharedIndex, Store};
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::locks::Lock;
use crate::pg::storage::heap::open_heap;
use crate::pg::storage::index_scan::{self, Comparison};

/// A key directory that is open, with one of its indexes.
pub(super) struct Entries {
    store: Relation,
    index: Relation,
    slot: *mut TupleTableSlot,
    /// The scan of the index, if one is under way.
    scan: Option<IndexScanDesc>,
    /// Where the bin is in an entry, counted from 0.
    bin: usize,
    source: Source,
}

/// Where the needed columns come from.
enum Source {
    /// An entry has them all, at these positions.
    Entry(Vec<usize>),
    Partition(Locator),
}

/// Finds the row of an entry by a unique index of its partition.
struct Locator {
    /// The partitioned index.
    index: Oid,
    keys: Vec<ScanKeyData>,
    /// Where the value for each key is in an entry.
    positions: Vec<usize>,
    /// The member that was searched last, and the scan that did it.
    last: Option<(usize, IndexScanDesc)>,
}

// SAFETY, for the methods below: what is opened stays open until `close` or an abort, and the shape has the positions
// of the store's columns, whose types are those of the table's.
impl Entries {
    /// Opens the directory's copy of a partitioned index, if there is one that the snapshot may use.
    pub fn open(whole: Oid, rows: &Rows) -> Option<Self> {
        let shape = &rows.shape;
        let store = shape.store.as_ref()?;
        let index = unsafe { open_index(shape.index(whole)?.global?, rows.snapshot) }?;

        let positions = rows.columns.iter().map(|&column| position_in(store, column));
        let source = match positions.collect() {
            Some(positions) if !rows.needs_place => Source::Entry(positions),
            _ => Source::Partition(Locator::new(shape, store)),
        };
        let bin = position_in(store, shape.bin_column).expect("an entry has the bin");
        let store = unsafe { open_heap(store.oid, Lock::AccessShare) };
        let slot = unsafe { pg_sys::table_slot_create(store, null_mut()) };
        Some(Self { store, index, slot, scan: None, bin, source })
    }

    pub fn begin(&mut self, keys: &Keys, rows: &Rows) {
        self.scan = Some(unsafe { keys.begin(self.store, self.index, rows.snapshot, false) });
    }

    /// Gives the executor the next row. Returns false if there is none.
    ///
    /// An old snapshot may see entries whose partition has since been emptied or dropped. They give no row.
    pub fn give_next(&mut self, keys: &Keys, rows: &mut Rows) -> bool {
        let scan = self.scan.expect("it has begun");
        let slot = self.slot;
        let value = |position: usize| unsafe {
            (!*(*slot).tts_isnull.add(position)).then(|| *(*slot).tts_values.add(position))
        };
        while unsafe { server!(index_getnext_slot(scan, keys.direction, slot)) } {
            pgrx::check_for_interrupts!();
            unsafe { pg_sys::slot_getallattrs(slot) };
            let Some(member) = rows.shape.member_for(value(self.bin).map(|bin| bin.value() as i64)) else {
                continue;
            };
            match &mut self.source {
                Source::Entry(positions) => {
                    unsafe { rows.give(member, positions.iter().copied().map(value)) };
                    return true;
                }
                Source::Partition(locator) => {
                    if locator.give(member, value, rows) {
                        return true;
                    }
                }
            }
        }
        false
    }

    pub fn stop(&mut self) {
        if let Some(scan) = self.scan.take() {
            unsafe { pg_sys::index_endscan(scan) };
        }
    }

    pub fn close(mut self) {
        self.stop();
        if let Source::Partition(locator) = &mut self.source {
            locator.stop();
        }
        unsafe {
            pg_sys::ExecDropSingleTupleTableSlot(self.slot);
            pg_sys::RelationClose(self.index);
            pg_sys::RelationClose(self.store);
        }
    }
}

/// Where a column of the table is in an entry, counted from 0.
fn position_in(store: &Store, column: i16) -> Option<usize> {
    Some(*store.columns.get(&column)? as usize - 1)
}

impl Locator {
    fn new(shape: &Shape, store: &Store) -> Self {
        let whole = &shape.indexes[store.locator];
        let columns = shape.locator_columns.get_or_init(|| Self::columns_of(whole, store));
        let key_for = |(number, column): (i16, &LocatorColumn)| {
            let mut key = ScanKeyData::default();
            let equal = Comparison::Equal as u16;
            unsafe {
                pg_sys::ScanKeyEntryInitialize(
                    &mut key,
                    0,
                    number,
                    equal,
                    Oid::INVALID,
                    column.collation,
                    column.function,
                    Datum::null(),
                );
            }
            key
        };
        let keys = (1..).zip(columns).map(key_for).collect();
        Self {
            index: whole.oid,
            keys,
            positions: columns.iter().map(|column| column.position).collect(),
            last: None,
        }
    }

    fn columns_of(whole: &SharedIndex, store: &Store) -> Vec<LocatorColumn> {
        unsafe {
            let index = open_partitioned(whole.oid);
            let numbers = (*(*index).rd_index).indkey.values.as_slice(whole.width);
            let column_at = |at: usize| {
                let of = *(*index).rd_opcintype.add(at);
                let equality = pg_sys::get_opfamily_member(
                    *(*index).rd_opfamily.add(at),
                    of,
                    of,
                    Comparison::Equal as i16,
                );
                LocatorColumn {
                    position: position_in(store, numbers[at]).expect("an entry has the columns of each key"),
                    function: pg_sys::get_opcode(equality),
                    collation: *(*index).rd_indcollation.add(at),
                }
            };
            let columns = (0..whole.width).map(column_at).collect();
            pg_sys::RelationClose(index);
            columns
        }
    }

    /// Gives the executor the row of a member that has the key of an entry, if there is one.
    fn give(&mut self, member: usize, entry: impl Fn(usize) -> Option<Datum>, rows: &mut Rows) -> bool {
        for (key, &position) in self.keys.iter_mut().zip(&self.positions) {
            // An old snapshot may see an entry from before the column was NOT NULL.
            let value = entry(position);
            key.sk_argument = value.unwrap_or(Datum::null());
            key.sk_flags = if value.is_some() { 0 } else { pg_sys::SK_ISNULL as i32 };
        }
        let scan = self.scan_of(member, rows);
        let has_row = unsafe {
            server!(index_rescan(scan, self.keys.as_mut_ptr(), self.keys.len() as i32, null_mut(), 0));
            server!(index_getnext_slot(
                scan,
                ScanDirection::ForwardScanDirection,
                rows.partition(member).slot
            ))
        };
        if has_row {
            rows.give_fetched(member);
        }
        has_row
    }

    fn scan_of(&mut self, member: usize, rows: &mut Rows) -> IndexScanDesc {
        if let Some((last, scan)) = self.last
            && last == member
        {
            return scan;
        }
        // A scan takes much memory, and little time to begin.
        self.stop();
        let index = rows.index_of(member, self.index);
        let scan = unsafe {
            index_scan::begin(rows.partition(member).table, index, rows.snapshot, self.keys.len() as i32)
        };
        self.last = Some((member, scan));
        scan
    }

    fn stop(&mut self) {
        if let Some((_, scan)) = self.last.take() {
            unsafe { pg_sys::index_endscan(scan) };
        }
    }
}
