//! Has serializable transactions see a batch of moves as one of their own kind.
//!
//! A serializable reader locks the version of a row that it has read, and a serializable writer of that version finds
//! the lock. A move puts another version in its place, so unless the move takes part, nothing ties the reader to the
//! writers that come after it.
//!
//! A batch that simply ran as SERIALIZABLE would take part as a reader too, and make transactions fail over rows that
//! it has only looked at. The server has no isolation level for a writer alone. So a batch runs as READ COMMITTED, and
//! registers as serializable when it commits, with its writes and no read. The tests of write skew across a run fail
//! if the server no longer allows that.

use std::cell::RefCell;
use std::ffi::c_void;
use std::sync::Once;

use pgrx::pg_sys::{self, ItemPointerData, Oid, XactEvent};

use super::heap::Ctid;
use crate::pg::runtime::boundary::{callback, guard};
use crate::pg::runtime::settings;

// pgrx has no bindings for these.
unsafe extern "C-unwind" {
    fn GetSerializableTransactionSnapshot(snapshot: pg_sys::Snapshot) -> pg_sys::Snapshot;
    fn RegisterPredicateLockingXid(id: pg_sys::TransactionId);
    fn CheckForSerializableConflictIn(table: pg_sys::Relation, row: *mut ItemPointerData, block: u32);
}

thread_local! {
    /// The partition and the old place of each row that this transaction has moved.
    static MOVED: RefCell<Vec<(Oid, Ctid)>> = const { RefCell::new(Vec::new()) };
    /// The snapshot that registering takes. The server allocates its arrays once, and never frees them.
    static SNAPSHOT: RefCell<pg_sys::SnapshotData> = RefCell::default();
}

/// Notes that this READ COMMITTED transaction has replaced a version of a row. It must have locked the row's table.
pub fn note_move(table: Oid, old_place: Ctid) {
    static REGISTERED: Once = Once::new();
    // SAFETY: the library is never unloaded.
    REGISTERED.call_once(|| unsafe {
        pg_sys::RegisterXactCallback(Some(callback(transaction_ends)), std::ptr::null_mut());
    });
    MOVED.with_borrow_mut(|moved| moved.push((table, old_place)));
}

fn transaction_ends(event: XactEvent::Type, _: *mut c_void) {
    let moved = MOVED.take();
    if event == XactEvent::XACT_EVENT_PRE_COMMIT && !moved.is_empty() {
        register();
        for rows in moved.chunk_by(|(one, _), (other, _)| one == other) {
            find_readers(rows);
        }
    }
}

/// Makes this transaction a serializable one, which a reader that comes later can find by its id.
fn register() {
    // SAFETY: the transaction is not serializable yet, and runs no more statements. The next one sets its own level.
    unsafe {
        pg_sys::XactIsoLevel = pg_sys::XACT_SERIALIZABLE as i32;
        let snapshot = SNAPSHOT.with(RefCell::as_ptr);
        guard(|| GetSerializableTransactionSnapshot(snapshot));
        // A server that is built with assertions allows this only as the id is assigned.
        if settings::get(c"debug_assertions") == "off" {
            let id = pg_sys::GetTopTransactionId();
            guard(|| RegisterPredicateLockingXid(id));
        }
    }
}

/// Records a conflict with each serializable transaction that has read one of these rows, which are of one table.
fn find_readers(rows: &[(Oid, Ctid)]) {
    let Some(&(table, _)) = rows.first() else { return };
    // SAFETY: the check is that of the server's heap_delete. After an error the abort closes the table.
    unsafe {
        let table = pg_sys::table_open(table, pg_sys::AccessShareLock as i32);
        for (_, place) in rows {
            let mut pointer = place.pointer();
            guard(|| CheckForSerializableConflictIn(table, &raw mut pointer, place.block()));
        }
        pg_sys::table_close(table, pg_sys::NoLock as i32);
    }
}
