//! Reads rows of a plain table without a statement: in microseconds, and with no check of privileges.

use std::ops::ControlFlow;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid, Relation, ScanKeyData, TupleTableSlot};

use super::heap::{lock_tuple, open_heap};
use crate::pg::runtime::boundary::{guard, server};
use crate::pg::runtime::locks::Lock;
use crate::pg::runtime::transaction;
use crate::pg::values::fields::{Field, Owned, altered_in_use};
use crate::pg::values::types::{Type, Value};

/// A scan of a B-tree that is under way. After an error the abort ends it.
pub(in crate::pg) struct Search {
    scan: pg_sys::IndexScanDesc,
    keys: Vec<ScanKeyData>,
    slot: *mut TupleTableSlot,
}

/// Which rows are seen.
#[derive(Clone, Copy)]
pub enum Visibility {
    /// Those that the calling statement does.
    Caller,
    /// Of those, the ones that the later statements of this transaction will see too.
    Lasting,
    /// All that are committed by now, or this transaction's own.
    Now,
    /// The same, as of one moment. Unlike a new snapshot it can be had in a parallel query too.
    Latest,
}

/// How the leading columns of an index are compared with values.
#[derive(Clone, Copy)]
pub enum Comparison {
    Equal = pg_sys::BTEqualStrategyNumber as isize,
    AtLeast = pg_sys::BTGreaterEqualStrategyNumber as isize,
}

/// A table with one of its B-trees.
#[derive(Clone, Copy)]
pub struct Indexed {
    pub table: Oid,
    pub index: Oid,
}

pub struct Finder<'a> {
    search: Search,
    types: &'a [(Type, Oid)],
    buffers: Vec<Vec<u64>>,
    found: Found,
}

pub struct Found {
    table: Relation,
    slot: *mut TupleTableSlot,
}

impl Search {
    /// `types` has, for each column that is searched, that of the values, or 0 for the column's own.
    ///
    /// # Safety
    /// The index is one of the table, the slot is for its rows, and all of them last until [`Self::end`].
    pub unsafe fn new(
        [table, index]: [Relation; 2],
        snapshot: pg_sys::Snapshot,
        slot: *mut TupleTableSlot,
        types: impl ExactSizeIterator<Item = Oid>,
        comparison: Comparison,
    ) -> Self {
        let (mut keys, strategy) = (vec![ScanKeyData::default(); types.len()], comparison as u16);
        unsafe {
            let is_usable = (*(*index).rd_rel).relam == pg_sys::BTREE_AM_OID
                && (*(*index).rd_index).indrelid == (*table).rd_id
                && keys.len() <= (*(*index).rd_index).indnkeyatts as usize;
            if !is_usable {
                altered_in_use().raise()
            }
            for (at, (key, of)) in keys.iter_mut().zip(types).enumerate() {
                let own = *(*index).rd_opcintype.add(at);
                let of = if of == Oid::INVALID { own } else { of };
                let operator =
                    pg_sys::get_opfamily_member(*(*index).rd_opfamily.add(at), own, of, strategy as i16);
                if operator == Oid::INVALID {
                    altered_in_use().raise()
                }
                let (collation, function) = (*(*index).rd_indcollation.add(at), pg_sys::get_opcode(operator));
                pg_sys::ScanKeyEntryInitialize(
                    key,
                    0,
                    at as i16 + 1,
                    strategy,
                    of,
                    collation,
                    function,
                    Datum::null(),
                );
            }
            #[cfg(not(feature = "pg18"))]
            let scan = pg_sys::index_beginscan(table, index, snapshot, keys.len() as i32, 0);
            #[cfg(feature = "pg18")]
            let scan = pg_sys::index_beginscan(table, index, snapshot, null_mut(), keys.len() as i32, 0);
            Self { scan, keys, slot }
        }
    }

    /// `None` looks for NULL.
    ///
    /// # Safety
    /// The values have their types, and last until the next call.
    pub unsafe fn start(&mut self, values: impl IntoIterator<Item = Option<Datum>>) {
        for (key, value) in self.keys.iter_mut().zip(values) {
            key.sk_argument = value.unwrap_or(Datum::null());
            key.sk_flags = value.map_or(pg_sys::SK_ISNULL | pg_sys::SK_SEARCHNULL, |_| 0) as i32;
        }
        unsafe {
            pg_sys::index_rescan(self.scan, self.keys.as_mut_ptr(), self.keys.len() as i32, null_mut(), 0)
        }
    }

    /// Puts the next row in the slot, if there is one.
    pub fn advance(&mut self) -> bool {
        // SAFETY: as promised to `new`.
        unsafe {
            server!(index_getnext_slot(self.scan, pg_sys::ScanDirection::ForwardScanDirection, self.slot))
        }
    }

    pub fn end(self) {
        // SAFETY: as promised to `new`.
        unsafe { pg_sys::index_endscan(self.scan) }
    }
}

/// Opens a table that the caller has locked, with a slot for its rows.
fn with_table<T>(table: Oid, visibility: Visibility, work: impl FnOnce(Found, pg_sys::Snapshot) -> T) -> T {
    // SAFETY: the snapshots are active or static. After an error the abort releases all of it.
    unsafe {
        let is_pushed = matches!(visibility, Visibility::Lasting) && transaction::keeps_its_snapshot();
        if is_pushed {
            let command = (*pg_sys::GetActiveSnapshot()).curcid;
            pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
            (*pg_sys::GetActiveSnapshot()).curcid = command;
        }
        let snapshot = match visibility {
            Visibility::Now => &raw mut pg_sys::SnapshotSelfData,
            // That for a table which has no cache is always a new one.
            Visibility::Latest => pg_sys::RegisterSnapshot(pg_sys::GetCatalogSnapshot(table)),
            Visibility::Caller | Visibility::Lasting => pg_sys::GetActiveSnapshot(),
        };
        let table = open_heap(table, Lock::AccessShare);
        let slot = pg_sys::table_slot_create(table, null_mut());
        let result = work(Found { table, slot }, snapshot);
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        pg_sys::RelationClose(table);
        is_pushed.then(|| pg_sys::PopActiveSnapshot());
        matches!(visibility, Visibility::Latest).then(|| pg_sys::UnregisterSnapshot(snapshot));
        result
    }
}

impl Indexed {
    /// `types` has, for each leading column, the type of the values, and that which the operator takes them as.
    pub fn search<T>(
        self,
        visibility: Visibility,
        types: &[(Type, Oid)],
        comparison: Comparison,
        work: impl FnOnce(&mut Finder) -> T,
    ) -> T {
        // SAFETY: the index is open until the search has ended.
        with_table(self.table, visibility, |found, snapshot| unsafe {
            let index = server!(index_open(self.index, Lock::AccessShare as i32));
            let search = Search::new(
                [found.table, index],
                snapshot,
                found.slot,
                types.iter().map(|it| it.1),
                comparison,
            );
            for (key, &(given, _)) in search.keys.iter().zip(types) {
                if given.oid != key.sk_subtype && !pg_sys::IsBinaryCoercible(given.oid, key.sk_subtype) {
                    altered_in_use().raise()
                }
            }
            let mut finder = Finder { search, types, buffers: vec![Vec::new(); types.len()], found };
            let result = work(&mut finder);
            finder.search.end();
            pg_sys::index_close(index, Lock::AccessShare as i32);
            result
        })
    }
}

impl Finder<'_> {
    /// Visits the rows that compare so with these values, in the order of the index. Says whether it broke off.
    pub fn each(&mut self, values: &[Value], mut visit: impl FnMut(&mut Found) -> ControlFlow<()>) -> bool {
        sbp_core::interrupt::poll();
        let each = self.types.iter().zip(values).zip(&mut self.buffers);
        // SAFETY: each datum is made with its type, and lives in its buffer.
        unsafe { self.search.start(each.map(|((of, &value), buffer)| Some(of.0.datum(value, buffer)))) };
        while self.search.advance() {
            if visit(&mut self.found).is_break() {
                return true;
            }
        }
        false
    }
}

pub fn each_row(table: Oid, visibility: Visibility, mut visit: impl FnMut(&Found)) {
    // SAFETY: as in any sequential scan.
    with_table(table, visibility, |found, snapshot| unsafe {
        let scan = pg_sys::table_beginscan(found.table, snapshot, 0, null_mut());
        while server!(heap_getnextslot(scan, pg_sys::ScanDirection::ForwardScanDirection, found.slot)) {
            visit(&found);
        }
        pg_sys::heap_endscan(scan);
    });
}

impl Found {
    /// A column of its table.
    pub fn get(&self, field: Field) -> Option<Owned> {
        // SAFETY: the slot holds a row.
        unsafe { field.in_slot(self.slot) }
    }

    pub fn word(&self, field: Field) -> Option<i64> {
        self.get(field).map(|value| value.value().word())
    }

    /// It differs for each version of the row.
    pub fn place(&self) -> [u16; 3] {
        // SAFETY: the slot holds a row.
        let place = unsafe { (*self.slot).tts_tid };
        [place.ip_blkid.bi_hi, place.ip_blkid.bi_lo, place.ip_posid]
    }

    /// Whether it is still the latest version.
    pub fn is_current(&self) -> bool {
        // SAFETY: the slot holds a row in a buffer.
        unsafe {
            let is_visible = (*(*self.table).rd_tableam).tuple_satisfies_snapshot.expect("the heap has it");
            guard(|| is_visible(self.table, self.slot, &raw mut pg_sys::SnapshotSelfData))
        }
    }

    /// Locks it FOR KEY SHARE, unless it has been deleted.
    pub fn keep(&mut self) -> bool {
        let mode = pg_sys::LockTupleMode::LockTupleKeyShare;
        // SAFETY: the slot holds a row of the table, which is an open heap.
        unsafe {
            let command = pg_sys::GetCurrentCommandId(false);
            lock_tuple(self.table, (*self.slot).tts_tid, command, mode) == pg_sys::TM_Result::TM_Ok
        }
    }
}
