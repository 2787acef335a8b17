//! Opens a heap, and fetches and locks its rows by their `ctid`.

use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE;
use pgrx::pg_sys::{self, HeapTupleData, ItemPointerData, Oid, Relation};

use crate::pg::catalog::relation::relation_name;
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::failure::Failure;
use crate::pg::runtime::locks::Lock;

/// Opens a table that is to be read or written as a heap.
///
/// # Safety
/// The caller closes it, or an abort does.
pub(in crate::pg) unsafe fn open_heap(table: Oid, lock: Lock) -> Relation {
    unsafe {
        let relation = server!(table_open(table, lock as i32));
        if (*relation).rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
            let message = format!("{} is not a table with access method heap", relation_name(table));
            Failure::new(ERRCODE_WRONG_OBJECT_TYPE, message).raise()
        }
        relation
    }
}

pub(in crate::pg) unsafe fn fetch<T>(
    table: pg_sys::Relation,
    place: ItemPointerData,
    read: impl FnOnce(&mut HeapTupleData, pg_sys::Buffer) -> T,
) -> Option<T> {
    let mut tuple = HeapTupleData { t_self: place, t_data: null_mut(), ..Default::default() };
    let mut buffer = 0;
    unsafe {
        let any = &raw mut pg_sys::SnapshotAnyData;
        (place.ip_posid != 0 && pg_sys::heap_fetch(table, any, &mut tuple, &mut buffer, false)).then(|| {
            let result = read(&mut tuple, buffer);
            pg_sys::ReleaseBuffer(buffer);
            result
        })
    }
}

/// Locks one version of a row, waiting if need be. It does not follow the row to a later version.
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
    let follows_updates = false;
    // SAFETY: as in the server's heapam_tuple_lock. The buffer comes back pinned, whatever the result.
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

/// The other transactions under way that have locked or changed a row which the caller sees, by the id of each whole.
pub fn writers_of(table: Oid, place: &[u8]) -> Vec<u32> {
    assert!(place.len() == size_of::<ItemPointerData>());
    // SAFETY: the row stays in place while it is seen. The parents of a transaction that is under way are on record.
    unsafe {
        let table = open_heap(table, Lock::AccessShare);
        let read = |tuple: &mut HeapTupleData, buffer| {
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            let header = (u32::from((*tuple.t_data).t_infomask), (*tuple.t_data).t_choice.t_heap.t_xmax);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            header
        };
        let header = fetch(table, place.as_ptr().cast::<ItemPointerData>().read_unaligned(), read);
        pg_sys::table_close(table, pg_sys::NoLock as i32);
        let ids = match header.filter(|header| header.0 & pg_sys::HEAP_XMAX_INVALID == 0) {
            Some((flags, several)) if flags & pg_sys::HEAP_XMAX_IS_MULTI != 0 => {
                let (mut members, only_lock) = (null_mut(), flags & pg_sys::HEAP_XMAX_LOCK_ONLY != 0);
                let count = pg_sys::GetMultiXactIdMembers(several, &mut members, false, only_lock);
                (0..count.max(0) as usize).map(|at| (*members.add(at)).xid).collect()
            }
            header => Vec::from_iter(header.map(|header| header.1)),
        };
        let is_running = |&id: &_| {
            !pg_sys::TransactionIdIsCurrentTransactionId(id) && pg_sys::TransactionIdIsInProgress(id)
        };
        ids.into_iter()
            .filter(is_running)
            .map(|id| pg_sys::SubTransGetTopmostTransaction(id).into())
            .collect()
    }
}
