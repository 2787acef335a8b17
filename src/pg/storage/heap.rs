//! Opens a heap, and fetches and locks its rows by their `ctid`.

use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE;
use pgrx::pg_sys::{self, HeapTupleData, ItemPointerData, Oid, Relation, TransactionId, TupleTableSlot};

use crate::pg::catalog::relation::relation_name;
use crate::pg::runtime::boundary::{guard, server};
use crate::pg::runtime::failure::Failure;
use crate::pg::runtime::locks::Lock;

/// Opens a table that is to be read or written as a heap.
///
/// # Safety
/// The caller closes the table, or an abort does.
pub(in crate::pg) unsafe fn open_heap(table: Oid, lock: Lock) -> Relation {
    lock.take(table);
    unsafe { open_locked_heap(table) }
}

/// Does as [`open_heap`], for a table that this transaction has locked.
///
/// # Safety
/// The caller closes the table, or an abort does.
pub(in crate::pg) unsafe fn open_locked_heap(table: Oid) -> Relation {
    unsafe {
        let relation = server!(table_open(table, pg_sys::NoLock as i32));
        if (*relation).rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
            let message = format!("{} is not a table with access method heap", relation_name(table));
            Failure::new(ERRCODE_WRONG_OBJECT_TYPE, message).raise()
        }
        relation
    }
}

/// Calls `read` with the version of a row that is at `place`, visible or not, while its buffer is pinned.
/// `None` if there is no row at that place.
///
/// # Safety
/// The table is an open heap, and the place is either invalid or in one of its blocks.
pub(in crate::pg) unsafe fn fetch<T>(
    table: Relation,
    place: ItemPointerData,
    read: impl FnOnce(&mut HeapTupleData, pg_sys::Buffer) -> T,
) -> Option<T> {
    if place.ip_posid == 0 {
        return None;
    }
    let mut tuple = HeapTupleData { t_self: place, t_data: null_mut(), ..Default::default() };
    let mut buffer = 0;
    unsafe {
        if !pg_sys::heap_fetch(table, &raw mut pg_sys::SnapshotAnyData, &mut tuple, &mut buffer, false) {
            return None;
        }
        let result = read(&mut tuple, buffer);
        pg_sys::ReleaseBuffer(buffer);
        Some(result)
    }
}

/// Where one version of a row is in its table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ctid {
    block: u32,
    offset: u16,
}

impl Ctid {
    pub(in crate::pg) fn of(ItemPointerData { ip_blkid, ip_posid }: ItemPointerData) -> Self {
        Self { block: u32::from(ip_blkid.bi_hi) << 16 | u32::from(ip_blkid.bi_lo), offset: ip_posid }
    }

    pub(in crate::pg) fn pointer(self) -> ItemPointerData {
        let ip_blkid = pg_sys::BlockIdData { bi_hi: (self.block >> 16) as u16, bi_lo: self.block as u16 };
        ItemPointerData { ip_blkid, ip_posid: self.offset }
    }

    /// Reads the bytes of a value of type `tid`.
    pub fn from_bytes(bytes: [u8; 6]) -> Self {
        // SAFETY: any six bytes are an item pointer.
        Self::of(unsafe { std::mem::transmute::<[u8; 6], ItemPointerData>(bytes) })
    }

    pub(in crate::pg) fn block(self) -> u32 {
        self.block
    }
}

/// The `ctid` of the row in a slot.
///
/// # Safety
/// The slot holds a stored row.
pub(super) unsafe fn ctid_in(slot: *mut TupleTableSlot) -> Ctid {
    Ctid::of(unsafe { (*slot).tts_tid })
}

/// Whether a snapshot sees the row in a slot.
///
/// # Safety
/// The table is an open heap, and the slot holds one of its rows in a buffer.
pub(super) unsafe fn is_visible(
    table: Relation,
    slot: *mut TupleTableSlot,
    snapshot: pg_sys::Snapshot,
) -> bool {
    unsafe {
        let satisfies_snapshot = (*(*table).rd_tableam).tuple_satisfies_snapshot.expect("the heap has it");
        guard(|| satisfies_snapshot(table, slot, snapshot))
    }
}

/// Locks one version of a row, waiting if need be. A lock FOR KEY SHARE does not wait for an update of other columns,
/// and so goes for the later versions too. No other lock does.
///
/// # Safety
/// The table is an open heap, and has a row at this place.
pub(in crate::pg) unsafe fn lock_tuple(
    table: Relation,
    place: ItemPointerData,
    command: pg_sys::CommandId,
    mode: pg_sys::LockTupleMode::Type,
) -> pg_sys::TM_Result::Type {
    let mut tuple = HeapTupleData { t_self: place, ..Default::default() };
    let mut buffer = 0;
    let mut failure = pg_sys::TM_FailureData::default();
    let follows_updates = mode == pg_sys::LockTupleMode::LockTupleKeyShare;
    // SAFETY: the call is that of the server's heapam_tuple_lock. The buffer comes back pinned, whatever the result.
    unsafe {
        let result = server!(heap_lock_tuple(
            table,
            &raw mut tuple,
            command,
            mode,
            pg_sys::LockWaitPolicy::LockWaitBlock,
            follows_updates,
            &raw mut buffer,
            &raw mut failure
        ));
        pg_sys::ReleaseBuffer(buffer);
        result
    }
}

/// The other running transactions that have locked or changed a row, each by its top-level id. `place` is the
/// `ctid` of a row that the caller sees.
pub fn writers_of(table: Oid, place: &[u8]) -> Vec<u32> {
    assert!(place.len() == size_of::<ItemPointerData>());
    // SAFETY: the bytes have the size of a `ctid`, and the row stays in place while the caller sees it.
    let xmax = unsafe {
        let place = place.as_ptr().cast::<ItemPointerData>().read_unaligned();
        let table = open_heap(table, Lock::AccessShare);
        let xmax = fetch(table, place, |tuple, buffer| Xmax::read(tuple, buffer));
        pg_sys::table_close(table, pg_sys::NoLock as i32);
        xmax
    };
    let Some(xmax) = xmax else { return Vec::new() };

    let mut writers = Vec::new();
    for id in xmax.transactions() {
        // SAFETY: the parents of a running transaction are on record.
        unsafe {
            if !pg_sys::TransactionIdIsCurrentTransactionId(id) && pg_sys::TransactionIdIsInProgress(id) {
                writers.push(pg_sys::SubTransGetTopmostTransaction(id).into());
            }
        }
    }
    writers
}

/// The `xmax` of a row, with the flags that say what it means.
struct Xmax {
    id: TransactionId,
    infomask: u32,
}

impl Xmax {
    /// # Safety
    /// The tuple is in this buffer, which is pinned and not locked.
    unsafe fn read(tuple: &HeapTupleData, buffer: pg_sys::Buffer) -> Self {
        unsafe {
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            let header = tuple.t_data;
            let xmax = Self { id: (*header).t_choice.t_heap.t_xmax, infomask: (*header).t_infomask.into() };
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            xmax
        }
    }

    /// The transactions that have locked or changed the row. They may have ended.
    fn transactions(&self) -> Vec<TransactionId> {
        if self.infomask & pg_sys::HEAP_XMAX_INVALID != 0 {
            return Vec::new();
        }
        if self.infomask & pg_sys::HEAP_XMAX_IS_MULTI == 0 {
            return vec![self.id];
        }

        let is_lock_only = self.infomask & pg_sys::HEAP_XMAX_LOCK_ONLY != 0;
        let mut members = null_mut();
        // SAFETY: the id is that of a multixact, and the server returns an array of `count` members.
        unsafe {
            let count = pg_sys::GetMultiXactIdMembers(self.id, &mut members, false, is_lock_only);
            (0..count.max(0) as usize).map(|at| (*members.add(at)).xid).collect()
        }
    }
}
