//! The rows that one search finds in one partition.

use std::ptr::null_mut;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum, IndexScanDesc, Relation, ScanDirection, TableScanDesc};

use super::keys::Keys;
use super::rows::{Partition, Rows};
use crate::pg::runtime::boundary::{guard, server};

// pgrx has no binding for it.
unsafe extern "C-unwind" {
    fn PredicateLockPage(table: Relation, block: pg_sys::BlockNumber, snapshot: pg_sys::Snapshot);
}

/// Where each needed column is in the entries of an index, counted from 0. `None` unless the index has them all.
pub(super) fn covering(keys: &Keys, rows: &Rows) -> Option<Vec<usize>> {
    if rows.needs_place {
        return None;
    }
    // SAFETY: the index is open, and has a number for each of its columns.
    let (numbers, stored) = unsafe {
        let entry = &*(*keys.index).rd_index;
        (
            entry.indkey.values.as_slice(entry.indnatts as usize),
            PgTupleDesc::from_pg_unchecked((*keys.index).rd_att),
        )
    };
    // An index stores a name as a string, which is shorter.
    let is_as_in_table =
        |&at: &usize| stored.get(at).is_some_and(|column| column.atttypid != pg_sys::CSTRINGOID);
    let position_of =
        |column: &i16| numbers.iter().position(|number| number == column).filter(is_as_in_table);
    rows.columns.iter().map(position_of).collect()
}

/// A scan of one partition's part of an index. After an error the abort ends it.
pub(super) struct IndexStream {
    member: usize,
    scan: IndexScanDesc,
    direction: ScanDirection::Type,
    /// The values of the entry that the scan is at. They are empty unless they were asked for.
    values: Vec<Datum>,
    are_null: Vec<bool>,
    /// The page of the visibility map that was read last.
    map_page: pg_sys::Buffer,
}

// SAFETY, for these methods: the scan is under way until `end`, and its relations are open.
impl IndexStream {
    pub fn begin(member: usize, keys: &Keys, rows: &mut Rows, wants_entries: bool) -> Self {
        let index = rows.index_of(member, keys.oid());
        let table = rows.partition(member).table;
        let width = if wants_entries { unsafe { (*(*index).rd_att).natts as usize } } else { 0 };
        Self {
            member,
            scan: unsafe { keys.begin(table, index, rows.snapshot, wants_entries) },
            direction: keys.direction,
            values: vec![Datum::null(); width],
            are_null: vec![false; width],
            map_page: pg_sys::InvalidBuffer as pg_sys::Buffer,
        }
    }

    /// Goes to the next entry, whose row the snapshot may not see. Returns false if there is none.
    pub fn step(&mut self) -> bool {
        pgrx::check_for_interrupts!();
        unsafe {
            if server!(index_getnext_tid(self.scan, self.direction)).is_null() {
                return false;
            }
            if !self.values.is_empty() {
                let pg_sys::IndexScanDescData { xs_itup, xs_itupdesc, .. } = *self.scan;
                pg_sys::index_deform_tuple(
                    xs_itup,
                    xs_itupdesc,
                    self.values.as_mut_ptr(),
                    self.are_null.as_mut_ptr(),
                );
            }
        }
        true
    }

    /// The value of one column of the entry.
    pub fn value(&self, position: usize) -> Option<Datum> {
        (!self.are_null[position]).then(|| self.values[position])
    }

    /// Gives the executor the row of the entry, if the snapshot sees it. `covering` is as [`covering`] has it.
    pub fn give(&mut self, rows: &mut Rows, covering: Option<&[usize]>) -> bool {
        unsafe {
            if let Some(positions) = covering
                && self.is_on_visible_page()
            {
                rows.give(self.member, positions.iter().map(|&position| self.value(position)));
                return true;
            }
            let is_visible = server!(index_fetch_heap(self.scan, rows.partition(self.member).slot));
            if is_visible {
                rows.give_fetched(self.member);
            }
            is_visible
        }
    }

    /// Whether all see every row on the page that the entry leads to. This is the test of an index-only scan.
    fn is_on_visible_page(&mut self) -> bool {
        unsafe {
            let pg_sys::IndexScanDescData { heapRelation: table, xs_heaptid, xs_snapshot, .. } = *self.scan;
            let (block, _) = pgrx::itemptr::item_pointer_get_both(xs_heaptid);
            let status = server!(visibilitymap_get_status(table, block, &raw mut self.map_page));
            let is_visible = u32::from(status) & pg_sys::VISIBILITYMAP_ALL_VISIBLE != 0;
            if is_visible {
                guard(|| PredicateLockPage(table, block, xs_snapshot));
            }
            is_visible
        }
    }

    pub fn end(self) {
        unsafe {
            if self.map_page != pg_sys::InvalidBuffer as pg_sys::Buffer {
                pg_sys::ReleaseBuffer(self.map_page);
            }
            pg_sys::index_endscan(self.scan);
        }
    }
}

/// A scan of all the rows of one partition. After an error the abort ends it.
pub(super) struct HeapStream {
    member: usize,
    scan: TableScanDesc,
}

// SAFETY, for these methods: the scan is under way until `end`, and its table is an open heap.
impl HeapStream {
    pub fn begin(member: usize, rows: &mut Rows) -> Self {
        let snapshot = rows.snapshot;
        let Partition { table, .. } = *rows.partition(member);
        Self { member, scan: unsafe { pg_sys::table_beginscan(table, snapshot, 0, null_mut()) } }
    }

    /// Gives the executor the next row. Returns false if there is none.
    pub fn give_next(&mut self, rows: &mut Rows) -> bool {
        let slot = rows.partition(self.member).slot;
        let has_row =
            unsafe { server!(heap_getnextslot(self.scan, ScanDirection::ForwardScanDirection, slot)) };
        if has_row {
            rows.give_fetched(self.member);
        }
        has_row
    }

    pub fn end(self) {
        unsafe { pg_sys::heap_endscan(self.scan) }
    }
}
