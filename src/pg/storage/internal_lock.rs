//! Locks with a meaning of sbp's own. Unlike an advisory lock, no SQL can take one, and it goes with an error
//! or a cancel.

use pgrx::pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL;
use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog::{cache, system};
use crate::pg::query::statement::Snapshot;
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::locks::tag;
use crate::pg::sql::builder::sql;

const EXCLUSIVE: i32 = pg_sys::ExclusiveLock as i32;
const SHARED: i32 = pg_sys::ShareLock as i32;

/// `pg_locks` shows it as `objsubid`, where it is a number that no column has.
#[derive(Clone, Copy)]
pub enum LockPurpose {
    /// A run of a layout holds it from start to end.
    Run = 7362,
    /// A change to a layout holds it until it commits.
    Change,
    /// A name that a layout is being given.
    Name,
    /// A key that an upsert is about to insert.
    Upsert,
    /// A key whose row a statement is about to write.
    Claim,
    /// A batch of moves.
    Batch,
    /// The rows of a batch that crosses between servers.
    Transfer,
}

#[derive(Clone, Copy)]
pub struct InternalLock {
    purpose: LockPurpose,
    ids: [Oid; 2],
}

/// A lock that is to be released before the transaction ends. If it is not, it goes with that.
#[must_use]
pub struct HeldLock {
    lock: InternalLock,
    mode: i32,
    owner: pg_sys::ResourceOwner,
}

impl InternalLock {
    pub fn new(purpose: LockPurpose, relation: Oid, number: u32) -> Self {
        Self { purpose, ids: [relation, number.into()] }
    }

    pub fn on(purpose: LockPurpose, relation: Oid) -> Self {
        Self { purpose, ids: [system::CLASS.class(), relation] }
    }

    fn tag(self) -> pg_sys::LOCKTAG {
        tag(pg_sys::LockTagType::LOCKTAG_OBJECT, self.ids, self.purpose as u16)
    }

    fn acquire(self, mode: i32, waits: bool) -> Option<HeldLock> {
        // SAFETY: the tag is as SET_LOCKTAG_OBJECT makes it.
        unsafe {
            let is_taken = server!(LockAcquire(&self.tag(), mode, false, !waits)) != LOCKACQUIRE_NOT_AVAIL;
            is_taken.then_some(HeldLock { lock: self, mode, owner: pg_sys::CurrentResourceOwner })
        }
    }

    /// Waits for it, and keeps it until the transaction ends.
    pub fn take(self) {
        self.acquire(EXCLUSIVE, true);
        cache::catch_up();
    }

    /// Waits for it.
    pub fn take_briefly(self) -> HeldLock {
        self.acquire(EXCLUSIVE, true).expect("it has waited")
    }

    /// Waits for it, unless others only share it too.
    pub fn share(self) -> HeldLock {
        self.acquire(SHARED, true).expect("it has waited")
    }

    /// The same, until the transaction ends.
    pub fn share_to_the_end(self) {
        self.acquire(SHARED, true);
    }

    /// Waits for it, and takes it so that it outlasts commits.
    pub fn hold(self) {
        // SAFETY: as in `acquire`.
        unsafe { server!(LockAcquire(&self.tag(), EXCLUSIVE, true, false)) };
    }

    /// Whether no other session has it in any way.
    pub fn is_free(self) -> bool {
        self.acquire(EXCLUSIVE, false).map(HeldLock::release).is_some()
    }

    pub fn can_be_shared(self) -> bool {
        self.acquire(SHARED, false).map(HeldLock::release).is_some()
    }

    /// Takes it if it is free, so that it outlasts commits.
    pub fn try_hold(self) -> bool {
        // SAFETY: as in `acquire`.
        unsafe { pg_sys::LockAcquire(&self.tag(), EXCLUSIVE, true, true) != LOCKACQUIRE_NOT_AVAIL }
    }

    pub fn release(self) {
        // SAFETY: releasing a lock that is not held only warns.
        unsafe { pg_sys::LockRelease(&self.tag(), EXCLUSIVE, true) };
    }

    /// Whether any session has it, this one included.
    pub fn is_held(self) -> bool {
        let held = sql!(
            "SELECT FROM @pg_locks WHERE locktype @= 'object' AND database @= {database}::@oid AND granted
                                     AND classid @= {class}::@oid AND objid @= {id}::@oid AND objsubid @= {purpose}",
            database = self.tag().locktag_field1,
            class = self.ids[0].to_u32(),
            id = self.ids[1].to_u32(),
            purpose = self.purpose as i32
        );
        held.under(Snapshot::Caller).run() > 0
    }
}

impl HeldLock {
    /// Only within the statement that took it.
    pub fn release(self) {
        // SAFETY: the statement's resource owner holds it.
        unsafe {
            let current = std::ptr::replace(&raw mut pg_sys::CurrentResourceOwner, self.owner);
            pg_sys::LockRelease(&self.lock.tag(), self.mode, false);
            pg_sys::CurrentResourceOwner = current;
        }
    }
}
