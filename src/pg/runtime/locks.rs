//! Locks on tables, and waiting for other transactions without one.

use std::ffi::c_int;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Oid};

use super::settings::with_settings;

/// A mode in which a table is locked.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Lock {
    AccessShare = pg_sys::AccessShareLock,
    RowShare = pg_sys::RowShareLock,
    RowExclusive = pg_sys::RowExclusiveLock,
    ShareUpdateExclusive = pg_sys::ShareUpdateExclusiveLock,
    Share = pg_sys::ShareLock,
    ShareRowExclusive = pg_sys::ShareRowExclusiveLock,
    Exclusive = pg_sys::ExclusiveLock,
    AccessExclusive = pg_sys::AccessExclusiveLock,
}

impl Lock {
    /// Locks a relation until the transaction ends. No privilege is checked, and the relation may be gone by the time
    /// that the lock is granted.
    pub fn take(self, relation: Oid) {
        // SAFETY: the call takes any OID.
        unsafe { pg_sys::LockRelationOid(relation, self as i32) }
    }

    /// Locks a relation as [`Self::take`] does, unless that would mean a wait. Returns whether it did.
    pub fn try_take(self, relation: Oid) -> bool {
        // SAFETY: the call takes any OID.
        unsafe { pg_sys::ConditionalLockRelationOid(relation, self as i32) }
    }

    /// Undoes one taking of the lock by the running statement.
    pub fn give_back(self, relation: Oid) {
        // SAFETY: releasing a lock that is not held only warns.
        unsafe { pg_sys::UnlockRelationOid(relation, self as i32) }
    }

    /// Locks a relation as [`Self::take`] does, with `patience` as the `lock_timeout`.
    pub fn take_within(self, relation: Oid, patience: Duration) {
        let milliseconds = patience.as_millis().max(1).to_string();
        with_settings(&[(c"lock_timeout", &milliseconds)], || self.take(relation));
    }

    /// Keeps a lock that is held already until the whole transaction ends, even past a ROLLBACK TO.
    pub fn keep(self, relation: Oid) {
        // SAFETY: taking the lock does not wait, since it is held. The resource owner is put back.
        unsafe {
            let owner = pg_sys::CurrentResourceOwner;
            pg_sys::CurrentResourceOwner = pg_sys::TopTransactionResourceOwner;
            self.take(relation);
            pg_sys::CurrentResourceOwner = owner;
        }
    }

    /// Has standbys take ACCESS EXCLUSIVE until this transaction ends, as if it had been taken here.
    pub fn on_standbys(relation: Oid) {
        // SAFETY: this follows the server's LockAcquire.
        unsafe {
            if pg_sys::wal_level >= pg_sys::WalLevel::WAL_LEVEL_REPLICA as i32 {
                pg_sys::LogAccessExclusiveLockPrepare();
                pg_sys::LogAccessExclusiveLock(pg_sys::MyDatabaseId, relation);
            }
        }
    }

    /// Takes the lock for the session. Such a lock outlasts commits, but not an abort.
    pub fn hold(self, relation: Oid) {
        // SAFETY: the call only reads the id.
        unsafe { pg_sys::LockRelationIdForSession(&mut lock_id(relation), self as i32) }
    }

    /// Releases the lock that [`Self::hold`] took.
    pub fn release(self, relation: Oid) {
        // SAFETY: releasing a lock that is not held only warns.
        unsafe { pg_sys::UnlockRelationIdForSession(&mut lock_id(relation), self as i32) }
    }
}

/// How the lock manager knows a relation of the current database.
fn lock_id(relation: Oid) -> pg_sys::LockRelId {
    // SAFETY: this reads a variable that is set at startup.
    pg_sys::LockRelId { relId: relation, dbId: unsafe { pg_sys::MyDatabaseId } }
}

/// The tag of a lock in the current database. `ids` are the two fields that follow the database's OID.
pub(in crate::pg) fn tag(kind: pg_sys::LockTagType::Type, ids: [Oid; 2], sub_id: u16) -> pg_sys::LOCKTAG {
    pg_sys::LOCKTAG {
        // SAFETY: this reads a variable that is set at startup.
        locktag_field1: unsafe { pg_sys::MyDatabaseId }.to_u32(),
        locktag_field2: ids[0].to_u32(),
        locktag_field3: ids[1].to_u32(),
        locktag_field4: sub_id,
        locktag_type: kind as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
    }
}

/// The server's `VirtualTransactionId`, whose fields have other names from one version to the next.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
struct VirtualId {
    backend: u32,
    local_id: u32,
}

const _: () = assert!(size_of::<pg_sys::VirtualTransactionId>() == size_of::<VirtualId>());

/// Other transactions that are under way, and are to be outlasted. Nothing queues behind such a wait.
#[derive(Clone)]
pub struct OlderTransactions {
    awaited: Awaited,
    /// The transactions that have not been seen to end or to let go.
    remaining: Vec<VirtualId>,
}

impl OlderTransactions {
    /// The transactions, other than VACUUM, that have any lock on one of these tables.
    pub fn using(tables: &[Oid]) -> Self {
        Self::of(Awaited::LockersOf(tables.to_vec()))
    }

    /// The transactions of this database, other than VACUUM, that have a snapshot.
    pub fn with_snapshots() -> Self {
        Self::of(Awaited::SnapshotHolders)
    }

    fn of(awaited: Awaited) -> Self {
        let remaining = awaited.under_way();
        Self { awaited, remaining }
    }

    /// Waits until all of the transactions have ended or let go, and says whether they did so within `patience`.
    pub fn wait_out(&mut self, patience: Duration) -> bool {
        poll(patience, || {
            let under_way = self.awaited.under_way();
            self.remaining.retain(|id| under_way.contains(id));
            self.remaining.is_empty()
        })
    }
}

/// Which transactions a wait is for.
#[derive(Clone)]
enum Awaited {
    LockersOf(Vec<Oid>),
    SnapshotHolders,
}

impl Awaited {
    /// The transactions of this kind that are under way now, other than VACUUM.
    fn under_way(&self) -> Vec<VirtualId> {
        match self {
            Self::SnapshotHolders => other_transactions(true),
            Self::LockersOf(tables) => {
                let lockers: Vec<_> = tables.iter().copied().flat_map(lockers_of).collect();
                let mut others = other_transactions(false);
                others.retain(|id| lockers.contains(id));
                others
            }
        }
    }
}

/// The other transactions that have any lock on a table.
fn lockers_of(table: Oid) -> Vec<VirtualId> {
    let tag = tag(pg_sys::LockTagType::LOCKTAG_RELATION, [table, Oid::INVALID], 0);
    let mut count = 0;
    // SAFETY: the tag is a relation's. The call returns a new array of `count` ids outside recovery, and no run of
    // sbp's can be in recovery.
    unsafe {
        let ids = pg_sys::GetLockConflicts(&tag, Lock::AccessExclusive as i32, &raw mut count);
        take_ids(ids, count)
    }
}

/// The other transactions of this database, without VACUUM.
fn other_transactions(only_with_snapshot: bool) -> Vec<VirtualId> {
    let any_xmin = pg_sys::InvalidTransactionId;
    let vacuums = (pg_sys::PROC_IN_VACUUM | pg_sys::PROC_IS_AUTOVACUUM) as i32;
    let mut count = 0;
    // SAFETY: the call reads shared memory, and returns a new array of `count` ids.
    unsafe {
        let ids = pg_sys::GetCurrentVirtualXIDs(any_xmin, only_with_snapshot, false, vacuums, &raw mut count);
        take_ids(ids, count)
    }
}

/// Copies and frees an array of virtual transaction ids.
///
/// # Safety
/// `ids` is a palloc'd array of `count` ids, and is not used again.
unsafe fn take_ids(ids: *mut pg_sys::VirtualTransactionId, count: c_int) -> Vec<VirtualId> {
    unsafe {
        let copy = std::slice::from_raw_parts(ids.cast::<VirtualId>(), count as usize).to_vec();
        pg_sys::pfree(ids.cast());
        copy
    }
}

/// Runs `work` so that a wait for a lock looks for a deadlock every tenth of a second. PostgreSQL itself looks
/// once, and so makes a victim of whichever session closes the cycle.
pub fn looking_for_deadlocks<T>(work: impl FnOnce() -> T) -> T {
    // pgrx has no bindings for the timeouts. None of these raises an error, and the first is safe in a signal handler.
    unsafe extern "C" {
        fn CheckDeadLockAlert();
        fn RegisterTimeout(id: c_int, handler: unsafe extern "C" fn()) -> c_int;
        fn enable_timeout_every(id: c_int, first: pg_sys::TimestampTz, milliseconds: c_int);
        fn disable_timeout(id: c_int, keep_indicator: bool);
    }
    struct Timer {
        id: c_int,
    }
    impl Drop for Timer {
        fn drop(&mut self) {
            // SAFETY: the timeout is registered.
            unsafe { disable_timeout(self.id, false) }
        }
    }
    const MILLISECONDS: c_int = 100;
    static TIMEOUT: OnceLock<c_int> = OnceLock::new();

    // SAFETY: any id from USER_TIMEOUT on asks for a free one. The handler only sets a flag, which a wait clears first.
    let id = *TIMEOUT.get_or_init(|| unsafe { RegisterTimeout(c_int::MAX, CheckDeadLockAlert) });
    // SAFETY: the timeout is registered, and the timer turns it off again.
    unsafe {
        let first = pg_sys::GetCurrentTimestamp() + i64::from(MILLISECONDS) * 1000;
        enable_timeout_every(id, first, MILLISECONDS);
    }
    let _timer = Timer { id };
    work()
}

/// Asks every millisecond until the answer is yes, and says whether it was within `patience`.
pub fn poll(patience: Duration, mut is_done: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + patience;
    while !is_done() {
        if Instant::now() >= deadline {
            return false;
        }
        sleep(Duration::from_millis(1));
    }
    true
}

/// Sleeps for this long, unless the statement is cancelled.
pub fn sleep(time: Duration) {
    let events = (pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH) as i32;
    let deadline = Instant::now() + time;
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return;
        }
        let milliseconds = left.as_millis().clamp(1, 60_000);
        // SAFETY: this follows the server's pg_sleep.
        unsafe {
            pg_sys::WaitLatch(pg_sys::MyLatch, events, milliseconds as _, pg_sys::PG_WAIT_EXTENSION);
            pg_sys::ResetLatch(pg_sys::MyLatch);
        }
        sbp_core::interrupt::check();
    }
}
