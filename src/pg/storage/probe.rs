//! Reads rows of a plain table without a statement: in microseconds, and with no check of privileges.

use std::ops::ControlFlow;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, Relation, TupleTableSlot};

use super::heap::{Ctid, ctid_in, is_visible, lock_tuple, open_heap};
use super::index_scan::{Comparison, IndexScan};
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::locks::Lock;
use crate::pg::runtime::transaction;
use crate::pg::values::fields::{Field, Owned, altered_in_use};
use crate::pg::values::types::{Type, Value};

/// The server's `BTMaxItemSize`: a third of what a page has beside its header and trailer, less room for a `ctid`.
const LONGEST_ENTRY: usize = (pg_sys::BLCKSZ as usize - 56) / 3 / 8 * 8 - 8;

/// Which rows a probe sees.
#[derive(Clone, Copy)]
pub enum Visibility {
    /// The rows that the calling statement sees.
    Caller,
    /// The rows that the calling statement sees, and that later statements of this transaction will see too.
    Lasting,
    /// The rows that are committed by the time each is read, and this transaction's own.
    Now,
    /// The rows that are committed when the probe starts, and this transaction's own. Unlike a new snapshot, this
    /// can be had in a parallel query too.
    Latest,
}

/// A table with one of its B-trees.
#[derive(Clone, Copy)]
pub struct Indexed {
    pub table: Oid,
    pub index: Oid,
}

/// The type of the values that are looked up in one column of an index.
#[derive(Clone, Copy)]
pub struct SearchType {
    /// The type that the values have.
    pub given: Type,
    /// The type that the operator takes them as.
    pub taken_as: Oid,
}

impl SearchType {
    /// For values that the operator takes as the type that they have.
    pub fn exactly(of: Oid) -> Self {
        Self { given: Type::of(of), taken_as: of }
    }
}

/// An open index, in which any number of values can be looked up.
pub struct Finder<'a> {
    scan: IndexScan,
    types: &'a [SearchType],
    /// The memory of the datum for each searched column.
    buffers: Vec<Vec<u64>>,
    found: Found,
}

/// The row that a scan is at.
pub struct Found {
    table: Relation,
    slot: *mut TupleTableSlot,
}

/// Opens a table that the caller has locked, and runs `work` with a slot for its rows and the snapshot to read by.
fn with_table<T>(table: Oid, visibility: Visibility, work: impl FnOnce(Found, pg_sys::Snapshot) -> T) -> T {
    let pushes_snapshot = matches!(visibility, Visibility::Lasting) && transaction::keeps_its_snapshot();
    // SAFETY: each snapshot is active, registered or static. After an error the abort releases the snapshot, the
    // table and the slot.
    unsafe {
        if pushes_snapshot {
            let command = (*pg_sys::GetActiveSnapshot()).curcid;
            pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
            (*pg_sys::GetActiveSnapshot()).curcid = command;
        }
        let snapshot = match visibility {
            Visibility::Now => &raw mut pg_sys::SnapshotSelfData,
            // The catalog snapshot for a table that has no system cache is always a new one.
            Visibility::Latest => pg_sys::RegisterSnapshot(pg_sys::GetCatalogSnapshot(table)),
            Visibility::Caller | Visibility::Lasting => pg_sys::GetActiveSnapshot(),
        };

        let table = open_heap(table, Lock::AccessShare);
        let slot = pg_sys::table_slot_create(table, null_mut());
        let result = work(Found { table, slot }, snapshot);
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        pg_sys::RelationClose(table);

        if pushes_snapshot {
            pg_sys::PopActiveSnapshot();
        }
        if matches!(visibility, Visibility::Latest) {
            pg_sys::UnregisterSnapshot(snapshot);
        }
        result
    }
}

impl Indexed {
    /// Whether the index has every row that this transaction may see. A new one has only the latest version of each.
    pub fn serves_this_transaction(self) -> bool {
        // SAFETY: the test is that of the server's get_relation_info, on an open index.
        unsafe {
            let index = server!(index_open(self.index, Lock::AccessShare as i32));
            let made_by = pg_sys::htup::HeapTupleHeaderGetXmin((*(*index).rd_indextuple).t_data);
            let serves = !(*(*index).rd_index).indcheckxmin
                || pg_sys::TransactionIdPrecedes(made_by, pg_sys::TransactionXmin);
            pg_sys::index_close(index, Lock::AccessShare as i32);
            serves
        }
    }

    /// Whether a row that the caller sees has an entry as long as a B-tree allows, which no column could be added to.
    pub fn has_longest_entry(self) -> bool {
        // SAFETY: the index is open until the scan has ended.
        with_table(self.table, Visibility::Caller, |found, snapshot| unsafe {
            let index = server!(index_open(self.index, Lock::AccessShare as i32));
            let no_keys = std::iter::empty();
            let mut scan =
                IndexScan::begin(found.table, index, snapshot, found.slot, no_keys, Comparison::Equal);
            let has_one = scan.finds_entry_of(LONGEST_ENTRY);
            scan.end();
            pg_sys::index_close(index, Lock::AccessShare as i32);
            has_one
        })
    }

    /// Opens the index for `work` to look values up in. `types` has an element for each leading column.
    pub fn search<T>(
        self,
        visibility: Visibility,
        types: &[SearchType],
        comparison: Comparison,
        work: impl FnOnce(&mut Finder) -> T,
    ) -> T {
        // SAFETY: the index is open until the scan has ended.
        with_table(self.table, visibility, |found, snapshot| unsafe {
            let index = server!(index_open(self.index, Lock::AccessShare as i32));
            let operand_types = types.iter().map(|of| of.taken_as);
            let scan = IndexScan::begin(found.table, index, snapshot, found.slot, operand_types, comparison);
            for (operand, SearchType { given, .. }) in scan.operand_types().zip(types) {
                if given.oid != operand && !pg_sys::IsBinaryCoercible(given.oid, operand) {
                    altered_in_use().raise()
                }
            }

            let mut finder = Finder { scan, types, buffers: vec![Vec::new(); types.len()], found };
            let result = work(&mut finder);
            finder.scan.end();
            pg_sys::index_close(index, Lock::AccessShare as i32);
            result
        })
    }
}

impl Finder<'_> {
    /// Visits the rows that match these values, in the order of the index. Returns whether `visit` broke off.
    pub fn each(&mut self, values: &[Value], mut visit: impl FnMut(&mut Found) -> ControlFlow<()>) -> bool {
        sbp_core::interrupt::poll();
        let columns = self.types.iter().zip(values).zip(&mut self.buffers);
        let datums = columns.map(|((of, &value), buffer)| Some(of.given.datum(value, buffer)));
        // SAFETY: each datum is made with its type, and lives in its buffer.
        unsafe { self.scan.rescan(datums) };

        while self.scan.advance() {
            if visit(&mut self.found).is_break() {
                return true;
            }
        }
        false
    }
}

/// Visits every visible row of a table that the caller has locked.
pub fn each_row(table: Oid, visibility: Visibility, mut visit: impl FnMut(&Found)) {
    // SAFETY: this is an ordinary sequential scan of an open heap.
    with_table(table, visibility, |found, snapshot| unsafe {
        let scan = pg_sys::table_beginscan(found.table, snapshot, 0, null_mut());
        while server!(heap_getnextslot(scan, pg_sys::ScanDirection::ForwardScanDirection, found.slot)) {
            visit(&found);
        }
        pg_sys::heap_endscan(scan);
    });
}

impl Found {
    /// The value of one of the row's columns. `None` is NULL.
    pub fn get(&self, field: Field) -> Option<Owned> {
        // SAFETY: the slot holds a row.
        unsafe { field.in_slot(self.slot) }
    }

    /// The value of a column whose type is passed by value, such as an integer.
    pub fn word(&self, field: Field) -> Option<i64> {
        self.get(field).map(|value| value.value().word())
    }

    /// The row's `ctid`, which differs for each version of the row.
    pub fn ctid(&self) -> Ctid {
        // SAFETY: the slot holds a row.
        unsafe { ctid_in(self.slot) }
    }

    /// Whether this version of the row is still the latest.
    pub fn is_current(&self) -> bool {
        // SAFETY: the slot holds a row in a buffer.
        unsafe { is_visible(self.table, self.slot, &raw mut pg_sys::SnapshotSelfData) }
    }

    /// Locks the row FOR KEY SHARE. Returns false if it has been deleted or moved, or its key has changed.
    pub fn lock_for_key_share(&mut self) -> bool {
        let mode = pg_sys::LockTupleMode::LockTupleKeyShare;
        // SAFETY: the slot holds a row of the table, which is an open heap.
        unsafe {
            let command = pg_sys::GetCurrentCommandId(false);
            lock_tuple(self.table, (*self.slot).tts_tid, command, mode) == pg_sys::TM_Result::TM_Ok
        }
    }
}
