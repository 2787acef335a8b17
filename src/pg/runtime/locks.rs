//! Locks on tables, and waiting for other transactions without one.

use std::ffi::c_int;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Oid};

use super::settings::with_settings;

#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Lock {
    AccessShare = pg_sys::AccessShareLock,
    RowExclusive = pg_sys::RowExclusiveLock,
    ShareUpdateExclusive = pg_sys::ShareUpdateExclusiveLock,
    ShareRowExclusive = pg_sys::ShareRowExclusiveLock,
    Exclusive = pg_sys::ExclusiveLock,
    AccessExclusive = pg_sys::AccessExclusiveLock,
}

impl Lock {
    /// Until the transaction ends. It checks no privilege, and the relation may be gone by now.
    pub fn take(self, relation: Oid) {
        // SAFETY: takes any OID.
        unsafe { pg_sys::LockRelationOid(relation, self as i32) }
    }

    /// The same, with another `lock_timeout`.
    pub fn take_within(self, relation: Oid, patience: Duration) {
        let milliseconds = patience.as_millis().max(1).to_string();
        with_settings(&[(c"lock_timeout", &milliseconds)], || self.take(relation));
    }

    /// Keeps one that is held until the whole transaction ends, even past a ROLLBACK TO.
    pub fn keep(self, relation: Oid) {
        // SAFETY: it does not wait, since the lock is held. The owner is put back.
        unsafe {
            let current =
                std::ptr::replace(&raw mut pg_sys::CurrentResourceOwner, pg_sys::TopTransactionResourceOwner);
            self.take(relation);
            pg_sys::CurrentResourceOwner = current;
        }
    }

    /// Has standbys take ACCESS EXCLUSIVE until this transaction ends, as if it had been taken here.
    pub fn on_standbys(relation: Oid) {
        // SAFETY: as in the server's LockAcquire.
        unsafe {
            if pg_sys::wal_level >= pg_sys::WalLevel::WAL_LEVEL_REPLICA as i32 {
                pg_sys::LogAccessExclusiveLockPrepare();
                pg_sys::LogAccessExclusiveLock(pg_sys::MyDatabaseId, relation);
            }
        }
    }

    /// Takes or releases it so that it outlasts commits, but not an abort.
    pub fn hold(self, relation: Oid, hold: bool) {
        // SAFETY: releasing a lock that is not held only warns.
        unsafe {
            let mut id = pg_sys::LockRelId { relId: relation, dbId: pg_sys::MyDatabaseId };
            let change =
                if hold { pg_sys::LockRelationIdForSession } else { pg_sys::UnlockRelationIdForSession };
            change(&mut id, self as i32);
        }
    }
}

pub(in crate::pg) fn tag(kind: pg_sys::LockTagType::Type, ids: [Oid; 2], sub_id: u16) -> pg_sys::LOCKTAG {
    pg_sys::LOCKTAG {
        // SAFETY: reads a variable that is set at startup.
        locktag_field1: unsafe { pg_sys::MyDatabaseId }.to_u32(),
        locktag_field2: ids[0].to_u32(),
        locktag_field3: ids[1].to_u32(),
        locktag_field4: sub_id,
        locktag_type: kind as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
    }
}

/// Other transactions that are under way, and are to be outlasted. Nothing queues behind such a wait.
#[derive(Clone)]
pub struct OlderTransactions {
    of_tables: Option<Vec<Oid>>,
    ids: Vec<[u32; 2]>,
}

impl OlderTransactions {
    /// Those that have any lock on one of these tables, but for VACUUM.
    pub fn using(tables: &[Oid]) -> Self {
        Self { of_tables: Some(tables.to_vec()), ids: under_way(Some(tables)) }
    }

    /// Those of this database that have a snapshot, but for VACUUM.
    pub fn with_snapshots() -> Self {
        Self { of_tables: None, ids: under_way(None) }
    }

    /// Whether they are all gone, or have let go, within this time.
    pub fn wait_out(&mut self, patience: Duration) -> bool {
        let deadline = Instant::now() + patience;
        loop {
            let now = if self.ids.is_empty() { return true } else { under_way(self.of_tables.as_deref()) };
            self.ids.retain(|id| now.contains(id));
            if !self.ids.is_empty() && Instant::now() >= deadline {
                return false;
            }
            sleep(Duration::from_millis(u64::from(!self.ids.is_empty())));
        }
    }
}

fn under_way(of_tables: Option<&[Oid]>) -> Vec<[u32; 2]> {
    const _: () = assert!(size_of::<pg_sys::VirtualTransactionId>() == size_of::<[u32; 2]>());
    // SAFETY: each call returns a new array of `count` ids, outside recovery, where no run can be.
    let listed = |list: &dyn Fn(*mut c_int) -> *mut pg_sys::VirtualTransactionId| unsafe {
        let mut count = 0;
        let ids = list(&raw mut count);
        let all: Vec<[u32; 2]> = std::slice::from_raw_parts(ids.cast(), count as usize).to_vec();
        pg_sys::pfree(ids.cast());
        all
    };
    let lockers = |&table: &Oid| {
        let tag = tag(pg_sys::LockTagType::LOCKTAG_RELATION, [table, Oid::INVALID], 0);
        // SAFETY: the tag is a relation's.
        listed(&|count| unsafe { pg_sys::GetLockConflicts(&tag, Lock::AccessExclusive as i32, count) })
    };
    let lockers = of_tables.map(|tables| Vec::from_iter(tables.iter().flat_map(lockers)));
    let (vacuums, any) = (pg_sys::PROC_IN_VACUUM | pg_sys::PROC_IS_AUTOVACUUM, pg_sys::InvalidTransactionId);
    // SAFETY: reads shared memory.
    let mut all = listed(&|count| unsafe {
        pg_sys::GetCurrentVirtualXIDs(any, lockers.is_none(), false, vacuums as i32, count)
    });
    all.retain(|id| lockers.as_ref().is_none_or(|lockers| lockers.contains(id)));
    all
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
    struct Timer(c_int);
    impl Drop for Timer {
        fn drop(&mut self) {
            // SAFETY: the timeout is registered.
            unsafe { disable_timeout(self.0, false) }
        }
    }
    const MILLISECONDS: c_int = 100;
    static TIMEOUT: OnceLock<c_int> = OnceLock::new();
    // SAFETY: any id from USER_TIMEOUT on asks for a free one. The handler only sets a flag, which a wait clears first.
    let _timer = unsafe {
        let id = *TIMEOUT.get_or_init(|| RegisterTimeout(c_int::MAX, CheckDeadLockAlert));
        enable_timeout_every(
            id,
            pg_sys::GetCurrentTimestamp() + i64::from(MILLISECONDS) * 1000,
            MILLISECONDS,
        );
        Timer(id)
    };
    work()
}

/// A cancel ends it.
pub fn sleep(time: Duration) {
    let deadline = Instant::now() + time;
    while let Some(left) = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero()) {
        let events = (pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH) as i32;
        // SAFETY: as in the server's pg_sleep.
        unsafe {
            pg_sys::WaitLatch(
                pg_sys::MyLatch,
                events,
                left.as_millis().clamp(1, 60_000) as _,
                pg_sys::PG_WAIT_EXTENSION,
            );
            pg_sys::ResetLatch(pg_sys::MyLatch);
        }
        sbp_core::interrupt::check();
    }
}
