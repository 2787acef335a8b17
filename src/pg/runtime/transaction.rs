//! The current transaction and its snapshot, and work that may fail without ending the statement.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED;
use pgrx::pg_sys;

use super::boundary::{Caught, callback, guard};
use super::failure::Failure;

/// Runs `work` in a subtransaction, which is rolled back if it raises an error. A cancel is not caught.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    // SAFETY: this follows PL/pgSQL's exec_stmt_block.
    unsafe {
        let context = pg_sys::CurrentMemoryContext;
        let owner = pg_sys::CurrentResourceOwner;
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;

        let result = catch(|| {
            let value = work();
            pg_sys::ReleaseCurrentSubTransaction();
            value
        });
        if result.is_err() {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }

        pg_sys::CurrentMemoryContext = context;
        pg_sys::CurrentResourceOwner = owner;
        result.map_err(unless_cancel)
    }
}

/// Runs `work`, and catches the error that it raises. The caller must then roll back.
pub(in crate::pg) fn catch<T>(work: impl FnOnce() -> T) -> Result<T, Caught> {
    // SAFETY: this reads a variable.
    let context = unsafe { pg_sys::CurrentMemoryContext };
    let payload = match catch_unwind(AssertUnwindSafe(work)) {
        Ok(value) => return Ok(value),
        Err(payload) => payload,
    };
    // SAFETY: this context outlasts `work`, in which a failed commit may delete the one that is current then.
    unsafe { pg_sys::CurrentMemoryContext = context };
    match Caught::take(&*payload) {
        Some(caught) => Err(caught),
        None => resume_unwind(payload),
    }
}

/// Turns a caught error into a [`Failure`], unless it is a cancel, which is raised again.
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
    // SAFETY: this reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() }
}

/// The time at which this transaction began, on the scale of [`clock`].
pub fn start() -> i64 {
    // SAFETY: this reads a variable.
    unsafe { pg_sys::GetCurrentTransactionStartTimestamp() }
}

/// The time at which the client's latest statement arrived.
pub fn statement_start() -> i64 {
    // SAFETY: this reads a variable.
    unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
}

pub fn is_on_standby() -> bool {
    // SAFETY: this reads shared memory.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// Whether every statement of this transaction has the same snapshot.
pub fn keeps_its_snapshot() -> bool {
    // SAFETY: this reads a variable.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

pub fn is_serializable() -> bool {
    // SAFETY: this reads a variable.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

/// Makes this session's serializable transactions, from this one on, look for a conflict before any shard commits.
/// The server looks only afterwards, and a retry would then repeat the writes on the shards. postgres_fdw must have
/// connected already, so that this callback runs before that of postgres_fdw.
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
            pg_sys::RegisterXactCallback(Some(callback(on_event)), std::ptr::null_mut());
        });
    }
}

pub fn is_read_only() -> bool {
    // SAFETY: this reads a variable.
    unsafe { pg_sys::XactReadOnly }
}

pub fn has_snapshot() -> bool {
    // SAFETY: this reads a variable.
    unsafe { pg_sys::ActiveSnapshotSet() }
}

/// The id of the top-level transaction, which is assigned one if it has none.
pub fn id() -> u32 {
    // SAFETY: the call raises an error where no id can be assigned.
    unsafe { pg_sys::GetTopTransactionId() }.into()
}

/// Numbers that are equal for two snapshots only if they see the same commits of others, from the same command.
pub fn snapshot_marks() -> Vec<i64> {
    // SAFETY: the running statement has an active snapshot, which outlasts this call.
    let snapshot = unsafe { &*pg_sys::GetActiveSnapshot() };
    let subtransaction_count = if snapshot.subxip.is_null() { 0 } else { snapshot.subxcnt as usize };
    // SAFETY: `xip` has `xcnt` elements.
    let running = (0..snapshot.xcnt as usize).map(|at| unsafe { *snapshot.xip.add(at) });
    // SAFETY: `subxip` has `subxcnt` elements, unless it is null.
    let subtransactions = (0..subtransaction_count).map(|at| unsafe { *snapshot.subxip.add(at) });
    let ids = [snapshot.xmin, snapshot.xmax].into_iter().chain(running).chain(subtransactions);

    // SAFETY: this reads a variable.
    let isolation = unsafe { pg_sys::XactIsoLevel };
    // SAFETY: the call reads a variable.
    let role = unsafe { pg_sys::GetUserId() };
    let others = [snapshot.curcid, snapshot.xcnt, isolation as u32, role.to_u32()];
    ids.map(u32::from).chain(others).map(i64::from).collect()
}

/// Marks of the active snapshot that are equal only if the same rows are seen. There are none once this transaction
/// has written, nor at SERIALIZABLE, where reading has an effect of its own.
pub fn snapshot_key() -> Option<Vec<i64>> {
    // SAFETY: this reads a variable.
    let has_written = unsafe { pg_sys::GetTopTransactionIdIfAny() } != pg_sys::InvalidTransactionId;
    if has_written || is_serializable() { None } else { Some(snapshot_marks()) }
}

/// Runs `work` so that what it creates is no member of the extension whose script is running.
pub fn outside_extension<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: `creating_extension` is a plain variable. After an error the server clears it.
    unsafe {
        let before = pg_sys::creating_extension;
        pg_sys::creating_extension = false;
        let result = work();
        pg_sys::creating_extension = before;
        result
    }
}
