//! The current transaction and its snapshot, and work that may fail without ending the statement.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED;
use pgrx::pg_sys;

use super::boundary::{Caught, callback, guard};
use super::failure::Failure;

/// Runs `work` in a subtransaction, which is rolled back if it raises an error. A cancel is not caught.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    // SAFETY: as in PL/pgSQL's exec_stmt_block.
    unsafe {
        let saved = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = saved.0;
        let result = catch(|| (work(), pg_sys::ReleaseCurrentSubTransaction()).0);
        if result.is_err() {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = saved;
        result.map_err(unless_cancel)
    }
}

pub(in crate::pg) fn catch<T>(work: impl FnOnce() -> T) -> Result<T, Caught> {
    // SAFETY: this context outlasts `work`, in which a failed commit may delete the one that is current then.
    let context = unsafe { pg_sys::CurrentMemoryContext };
    catch_unwind(AssertUnwindSafe(work)).map_err(|payload| {
        unsafe { pg_sys::CurrentMemoryContext = context };
        Caught::take(&*payload).unwrap_or_else(|| resume_unwind(payload))
    })
}

pub(in crate::pg) fn unless_cancel(caught: Caught) -> Failure {
    let failure = Failure::from(caught);
    if failure.is(ERRCODE_QUERY_CANCELED) { failure.raise() } else { failure }
}

/// Runs `work` under a snapshot that is taken now, where the isolation level gives a new one, but in
/// which this transaction's own writes are still those that the calling statement sees.
pub fn with_new_snapshot<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the copy is this function's own until it is popped. After an error the abort pops it.
    unsafe {
        let command = (*pg_sys::GetActiveSnapshot()).curcid;
        pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
        (*pg_sys::GetActiveSnapshot()).curcid = command;
        let result = work();
        pg_sys::PopActiveSnapshot();
        result
    }
}

/// The time now, in microseconds.
pub fn clock() -> i64 {
    // SAFETY: reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() }
}

/// The time at which this transaction began.
pub fn start() -> i64 {
    // SAFETY: reads a variable.
    unsafe { pg_sys::GetCurrentTransactionStartTimestamp() }
}

/// The time at which the client's latest statement arrived.
pub fn statement_start() -> i64 {
    // SAFETY: reads a variable.
    unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
}

pub fn is_on_standby() -> bool {
    // SAFETY: reads shared memory.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// Whether every statement of this transaction has the same snapshot.
pub fn keeps_its_snapshot() -> bool {
    // SAFETY: reads a variable.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

pub fn is_serializable() -> bool {
    // SAFETY: reads a variable.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

/// From now on, has this session's serializable transactions look for a conflict before any shard commits. The server
/// looks only after, and a retry would then repeat the writes there. postgres_fdw must have connected, so that this
/// callback comes before its own.
pub fn check_conflicts_before_shards_commit() {
    // pgrx has no binding for it.
    unsafe extern "C-unwind" {
        fn PreCommit_CheckForSerializationFailure();
    }
    fn on_event(event: pg_sys::XactEvent::Type, _: *mut std::ffi::c_void) {
        if event == pg_sys::XactEvent::XACT_EVENT_PRE_COMMIT {
            // SAFETY: the server is about to make the same call.
            unsafe { guard(|| PreCommit_CheckForSerializationFailure()) }
        }
    }
    static REGISTERED: std::sync::Once = std::sync::Once::new();
    if is_serializable() {
        // SAFETY: the library is never unloaded.
        REGISTERED.call_once(|| unsafe {
            pg_sys::RegisterXactCallback(Some(callback(on_event)), std::ptr::null_mut())
        });
    }
}

pub fn is_read_only() -> bool {
    // SAFETY: reads a variable.
    unsafe { pg_sys::XactReadOnly }
}

pub fn has_snapshot() -> bool {
    // SAFETY: reads a variable.
    unsafe { pg_sys::ActiveSnapshotSet() }
}

/// That of the whole transaction, which gets one if it has none.
pub fn id() -> u32 {
    // SAFETY: raises an error where there can be none.
    unsafe { pg_sys::GetTopTransactionId() }.into()
}

/// Numbers that are equal for two snapshots only if they see the same commits of others, from the same command.
pub fn snapshot_marks() -> Vec<i64> {
    // SAFETY: the arrays have these lengths.
    unsafe {
        let it = &*pg_sys::GetActiveSnapshot();
        let running = (0..it.xcnt as usize).map(|at| *it.xip.add(at));
        let parts =
            (0..if it.subxip.is_null() { 0 } else { it.subxcnt as usize }).map(|at| *it.subxip.add(at));
        let ids = [it.xmin, it.xmax].into_iter().chain(running).chain(parts).map(u32::from);
        let others = [it.curcid, it.xcnt, pg_sys::XactIsoLevel as u32, pg_sys::GetUserId().to_u32()];
        ids.chain(others).map(i64::from).collect()
    }
}

/// Marks that are equal only if the same rows are seen. `None` once this transaction has written, and where reading
/// has an effect of its own.
pub fn snapshot_key() -> Option<Vec<i64>> {
    // SAFETY: reads a variable.
    let has_written = unsafe { pg_sys::GetTopTransactionIdIfAny() } != pg_sys::InvalidTransactionId;
    (!has_written && !is_serializable()).then(snapshot_marks)
}

/// Runs `work` so that what it creates is no member of the extension whose script is running.
pub fn outside_extension<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: a plain variable. After an error the server clears it.
    unsafe {
        let before = pg_sys::creating_extension;
        pg_sys::creating_extension = false;
        let result = work();
        pg_sys::creating_extension = before;
        result
    }
}
