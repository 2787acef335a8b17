//! Locks with a meaning of sbp's own. Unlike an advisory lock, no SQL can take one, and an error or a cancel
//! releases it.

use pgrx::pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL;
use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog::{cache, system};
use crate::pg::query::statement::Snapshot;
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::locks::tag;
use crate::pg::sql::builder::sql;

const EXCLUSIVE: i32 = pg_sys::ExclusiveLock as i32;
const SHARED: i32 = pg_sys::ShareLock as i32;

/// What a lock protects. `pg_locks` shows the purpose as `objsubid`, where it is a number that no column has.
#[derive(Clone, Copy)]
pub enum LockPurpose {
    /// A run of a layout, from its start to its end.
    Run = 7362,
    /// A change to a layout, until the change commits.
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
    /// The bin that an upsert is about to insert a key into.
    UpsertInto,
    /// A key directory that a transaction has sent an upsert to.
    Upserting,
    /// A writer that will check its entry again once the upserts of its keys are done.
    Yielding,
    /// The making of sbp's triggers by anyone but sbp, as in a restore.
    Restore,
    /// A key directory that a transaction has taken a key out of.
    Removing,
}

/// The identity of a lock. The fields are the `objsubid`, `classid` and `objid` of `pg_locks`.
#[derive(Clone, Copy)]
pub struct InternalLock {
    purpose: LockPurpose,
    class: Oid,
    object: Oid,
}

/// Whether to wait for a lock that another session has.
#[derive(Clone, Copy, PartialEq)]
enum Wait {
    Block,
    Skip,
}

/// A lock that is meant to be released early. If it is not, the end of the transaction releases it.
#[must_use]
pub struct HeldLock {
    lock: InternalLock,
    mode: i32,
    owner: pg_sys::ResourceOwner,
}

impl InternalLock {
    /// The lock on something within a relation that a number identifies, such as the hash of a key.
    pub fn new(purpose: LockPurpose, relation: Oid, number: u32) -> Self {
        Self { purpose, class: relation, object: number.into() }
    }

    /// The lock on a relation as a whole.
    pub fn on(purpose: LockPurpose, relation: Oid) -> Self {
        Self { purpose, class: system::CLASS.class(), object: relation }
    }

    fn tag(self) -> pg_sys::LOCKTAG {
        tag(pg_sys::LockTagType::LOCKTAG_OBJECT, [self.class, self.object], self.purpose as u16)
    }

    /// Takes the lock for the transaction. `None` if it is not available and is not waited for.
    fn acquire(self, mode: i32, wait: Wait) -> Option<HeldLock> {
        // SAFETY: the tag is as SET_LOCKTAG_OBJECT makes it.
        unsafe {
            if server!(LockAcquire(&self.tag(), mode, false, wait == Wait::Skip)) == LOCKACQUIRE_NOT_AVAIL {
                return None;
            }
            Some(HeldLock { lock: self, mode, owner: pg_sys::CurrentResourceOwner })
        }
    }

    /// Whether the lock can be had in this mode without waiting. It is not kept.
    fn is_available(self, mode: i32) -> bool {
        let Some(held) = self.acquire(mode, Wait::Skip) else { return false };
        held.release();
        true
    }

    /// Waits for the exclusive lock, and keeps it until the transaction ends.
    pub fn take(self) {
        self.acquire(EXCLUSIVE, Wait::Block);
        cache::catch_up();
    }

    /// Waits for the exclusive lock, which the caller is to release.
    pub fn take_briefly(self) -> HeldLock {
        self.acquire(EXCLUSIVE, Wait::Block).expect("it has waited")
    }

    /// Takes the exclusive lock if it is free. The caller is to release it.
    pub fn try_briefly(self) -> Option<HeldLock> {
        self.acquire(EXCLUSIVE, Wait::Skip)
    }

    /// How many grants of the lock there are, counting those that are waited for. This takes no lock, and is cheap
    /// enough to ask for each row.
    #[inline]
    pub fn requests(self) -> i32 {
        // Declared again to do without pgrx's guard. It raises no error for a tag of the default lock method.
        unsafe extern "C" {
            fn LockWaiterCount(tag: *const pg_sys::LOCKTAG) -> i32;
        }
        // SAFETY: the tag is as SET_LOCKTAG_OBJECT makes it.
        unsafe { LockWaiterCount(&self.tag()) }
    }

    /// Waits for the shared lock, which the caller is to release.
    pub fn share(self) -> HeldLock {
        self.acquire(SHARED, Wait::Block).expect("it has waited")
    }

    /// Takes the shared lock if that needs no wait. The caller is to release it.
    pub fn try_share(self) -> Option<HeldLock> {
        self.acquire(SHARED, Wait::Skip)
    }

    /// Waits for the shared lock, and keeps it until the transaction ends.
    pub fn share_to_the_end(self) {
        self.acquire(SHARED, Wait::Block);
    }

    /// Waits for the exclusive lock, and takes it for the session, so that it outlasts commits.
    pub fn hold(self) {
        // SAFETY: the tag is as SET_LOCKTAG_OBJECT makes it.
        unsafe { server!(LockAcquire(&self.tag(), EXCLUSIVE, true, false)) };
    }

    /// Whether no other session has the lock in any mode.
    pub fn is_free(self) -> bool {
        self.is_available(EXCLUSIVE)
    }

    /// Whether the shared lock can be had without waiting.
    pub fn can_be_shared(self) -> bool {
        self.is_available(SHARED)
    }

    /// Takes the exclusive lock for the session if it is free, so that it outlasts commits. Returns whether it was.
    pub fn try_hold(self) -> bool {
        // SAFETY: the tag is as SET_LOCKTAG_OBJECT makes it.
        unsafe { pg_sys::LockAcquire(&self.tag(), EXCLUSIVE, true, true) != LOCKACQUIRE_NOT_AVAIL }
    }

    /// Releases the lock that [`Self::hold`] or [`Self::try_hold`] took.
    pub fn release(self) {
        // SAFETY: releasing a lock that is not held only warns.
        unsafe { pg_sys::LockRelease(&self.tag(), EXCLUSIVE, true) };
    }

    /// Whether any session has the lock, this one included.
    pub fn is_held(self) -> bool {
        let held = sql!(
            "SELECT FROM @pg_locks
             WHERE locktype @= 'object' AND database @= {database}::@oid AND granted
               AND classid @= {class}::@oid AND objid @= {id}::@oid AND objsubid @= {purpose}",
            database = self.tag().locktag_field1,
            class = self.class.to_u32(),
            id = self.object.to_u32(),
            purpose = self.purpose as i32
        );
        held.under(Snapshot::Caller).run() > 0
    }
}

impl HeldLock {
    /// Releases the lock. Call this only within the statement that took it.
    pub fn release(self) {
        // SAFETY: the statement's resource owner, which holds the lock, is still live.
        unsafe {
            let current = std::ptr::replace(&raw mut pg_sys::CurrentResourceOwner, self.owner);
            pg_sys::LockRelease(&self.lock.tag(), self.mode, false);
            pg_sys::CurrentResourceOwner = current;
        }
    }
}
