//! Keeps an upsert from failing on a key that another writer enters between the upsert's look and its write.
//!
//! PostgreSQL inserts the row of an upsert on trial, and takes it back if an index has its key. The directory hears of a
//! row only when it is too late for that. So an upsert *claims* the keys of its row, looks for them in the directory, and
//! wins over whoever enters one of them after that.
//!
//! Other writers pay nothing for this unless another transaction has sent an upsert. Then each shares the claims on its
//! keys while it enters them, so that it comes wholly before or after the upsert.
//!
//! A writer may learn of the upsert only when its key is in. Then it *yields*: it promises to check the key again, waits
//! for any claim on it, withdraws the promise, and checks. The upsert enters its own key, and passes over another's only
//! if it finds the promise afterwards. So one of the two always checks with both entries in place.
//!
//! A writer in the upsert's own bin cannot wait for it. PostgreSQL has the upsert wait for that writer, and then take its
//! row for the conflict. So such a writer wins in the upsert's place, and its row may not move until the upsert is done.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::Oid;

use super::directory::Directory;
use crate::pg::{
    Changed, Conflict, Ctid, Entered, Fields, HeldLock, InternalLock, LockPurpose, RowWriter, WritingCommand,
    poll,
};
use crate::table::problems::problem;

/// How long a session looks for another to take its next step, before it waits in a way that finds deadlocks.
const PATIENCE: Duration = Duration::from_secs(1);
/// How long the move of a row waits for an upsert that has claimed one of its keys.
const PATIENCE_OF_MOVE: Duration = Duration::from_millis(100);

thread_local! {
    static CLAIMED: RefCell<Option<Claimed>> = const { RefCell::new(None) };
}

/// The entry whose keys this session has claimed, and has found to be free.
struct Claimed {
    store: Oid,
    entry: Fields,
    /// The locks of the [`Claims`], which are not needed once the entry is in.
    locks: Rc<RefCell<Vec<HeldLock>>>,
}

/// One key of one entry.
#[derive(Clone, Copy)]
struct HashedKey {
    index: Oid,
    hash: u32,
}

impl HashedKey {
    /// The keys of an entry that another entry could have too, in the order of their indexes.
    fn all_of(directory: &Directory, store: &mut RowWriter, entry: &Fields) -> Vec<Self> {
        directory
            .immediate_indexes()
            .filter_map(|index| Some(Self { index, hash: store.hash(index, entry)? }))
            .collect()
    }

    fn claim(self) -> InternalLock {
        InternalLock::new(LockPurpose::Upsert, self.index, self.hash)
    }

    /// The lock with which the holder of the claim says that its row is bound for this bin.
    fn claim_for(self, bin: u32) -> InternalLock {
        InternalLock::new(LockPurpose::UpsertInto, self.index, self.hash ^ scattered(bin))
    }

    /// The lock with which a transaction promises to check this key again.
    fn promise_of(self, transaction: u32) -> InternalLock {
        InternalLock::new(LockPurpose::Yielding, self.index, self.hash ^ scattered(transaction))
    }

    fn is_claimed_by_another(self) -> bool {
        self.claim().requests() > 0 && !self.claim().can_be_shared()
    }
}

fn upserting(directory: &Directory) -> InternalLock {
    InternalLock::on(LockPurpose::Upserting, directory.store.oid)
}

/// Spreads a small number over all bits. No two numbers give the same result.
fn scattered(number: u32) -> u32 {
    number.wrapping_mul(0x9E37_79B1)
}

/// The bin of an entry, as a lock can name it.
fn bin_of(directory: &Directory, entry: &Fields) -> u32 {
    directory.bin_of(entry).unwrap_or_default() as u32
}

/// Has the other writers of a directory take turns with upserts, until this transaction ends. An upsert calls this before any claim.
pub fn announce_upsert(directory: &Directory) {
    upserting(directory).share_to_the_end();
}

#[inline]
fn others_upsert(directory: &Directory) -> bool {
    upserting(directory).requests() > 0 && !upserting(directory).is_free()
}

fn removing(store: Oid) -> InternalLock {
    InternalLock::on(LockPurpose::Removing, store)
}

/// Says, until this transaction ends, that it has taken a key out of a directory.
pub fn announce_removal(directory: &Directory) {
    removing(directory.store.oid).share_to_the_end();
}

/// Whether another transaction that is under way has taken a key out of a directory.
#[inline]
pub fn others_remove(store: Oid) -> bool {
    removing(store).requests() > 0 && !removing(store).is_free()
}

/// Releases locks, the latest first.
fn release(locks: Vec<HeldLock>) {
    for lock in locks.into_iter().rev() {
        lock.release();
    }
}

/// The claims of an upsert on the keys of the row that is on its way in.
#[derive(Default)]
pub struct Claims {
    locks: Rc<RefCell<Vec<HeldLock>>>,
}

impl Claims {
    /// Claims the keys of an entry, and has `find_conflict` look for them. If that
    /// finds one, no claim is kept, so that none is held during a wait.
    pub fn take_or_find(
        &mut self,
        directory: &Directory,
        store: &mut RowWriter,
        entry: &Fields,
        find_conflict: impl Fn(&mut RowWriter) -> Option<Conflict>,
    ) -> Option<Conflict> {
        let keys = HashedKey::all_of(directory, store, entry);
        for key in &keys {
            let lock = match key.claim().try_briefly() {
                Some(lock) => lock,
                // Its holder may be waiting for this very transaction, which then has the key.
                None => match find_conflict(store) {
                    Some(conflict) => {
                        self.release();
                        return Some(conflict);
                    }
                    None => key.claim().take_briefly(),
                },
            };
            self.locks.borrow_mut().push(lock);
        }
        if let Some(conflict) = find_conflict(store) {
            self.release();
            return Some(conflict);
        }

        let for_bin = keys.iter().map(|key| key.claim_for(bin_of(directory, entry)).share());
        self.locks.borrow_mut().extend(for_bin);
        CLAIMED.set(Some(Claimed {
            store: directory.store.oid,
            entry: entry.clone(),
            locks: self.locks.clone(),
        }));
        None
    }

    pub fn release(&mut self) {
        CLAIMED.set(None);
        release(self.locks.take());
    }
}

impl Drop for Claims {
    // After an error the abort releases the locks.
    fn drop(&mut self) {
        CLAIMED.set(None);
    }
}

/// The write of one entry.
pub struct EntryWrite<'a> {
    pub directory: &'a Directory,
    pub entry: &'a Fields,
    pub command: WritingCommand,
}

/// How a writer stands to the upserts of its keys.
enum Turn {
    /// No upsert can claim them until these locks are released.
    Clear(Vec<HeldLock>),
    /// An upsert in the writer's bin has claimed one.
    InUpsertsPlace,
}

impl EntryWrite<'_> {
    /// Inserts the entry.
    pub fn insert(&self, store: &mut RowWriter) {
        let is_this =
            |claimed: &mut Claimed| claimed.store == self.directory.store.oid && claimed.entry == *self.entry;
        let insert = |store: &mut RowWriter, unchecked: &[Oid]| {
            Changed::Indexed(store.insert_unchecked(self.entry, self.command, unchecked))
        };
        if let Some(claimed) = CLAIMED.with_borrow_mut(|claimed| claimed.take_if(is_this)) {
            self.as_winner(store, insert);
            release(claimed.locks.take());
        } else {
            self.beside_upserts(store, insert);
        }
    }

    /// Puts the entry in the place of one that has other keys.
    pub fn replace(&self, store: &mut RowWriter, old: &Fields) -> Changed {
        self.beside_upserts(store, |store, unchecked| {
            store.change_unchecked(self.directory.locator(), old, Some(self.entry), self.command, unchecked)
        })
    }

    /// Has `write` enter the entry's keys. It is given the indexes that are not to check them.
    fn beside_upserts(
        &self,
        store: &mut RowWriter,
        write: impl FnOnce(&mut RowWriter, &[Oid]) -> Changed,
    ) -> Changed {
        if !others_upsert(self.directory) {
            let changed = write(store, &[]);
            if let Changed::Indexed(entered) = &changed
                && others_upsert(self.directory)
            {
                self.yield_to_upserts(store, entered.place);
            }
            return changed;
        }

        match self.await_turn(store) {
            Turn::InUpsertsPlace => self.as_winner(store, write),
            Turn::Clear(shares) => {
                let changed = write(store, &[]);
                release(shares);
                changed
            }
        }
    }

    /// Waits for the upserts and the other writers of the entry's keys, and holds no claim while it waits for a writer.
    fn await_turn(&self, store: &mut RowWriter) -> Turn {
        let keys = HashedKey::all_of(self.directory, store, self.entry);
        loop {
            let mut shares = Vec::new();
            for &key in &keys {
                let Some(share) = self.share_claim(key) else {
                    release(shares);
                    return Turn::InUpsertsPlace;
                };
                shares.push(share);
            }
            let pending = keys.iter().find_map(|key| match store.conflict(key.index, self.entry) {
                Some(Conflict::Pending(writer)) => Some(writer),
                _ => None,
            });
            let Some(writer) = pending else { return Turn::Clear(shares) };
            release(shares);
            writer.wait_out();
        }
    }

    /// Waits for a share in the claim on a key. `None` if an upsert in the entry's bin has the claim.
    fn share_claim(&self, key: HashedKey) -> Option<HeldLock> {
        let mut share = None;
        let is_settled = poll(PATIENCE, || {
            share = key.claim().try_share();
            share.is_some() || key.claim_for(bin_of(self.directory, self.entry)).requests() > 0
        });
        if is_settled { share } else { Some(key.claim().share()) }
    }

    fn as_winner(
        &self,
        store: &mut RowWriter,
        write: impl FnOnce(&mut RowWriter, &[Oid]) -> Changed,
    ) -> Changed {
        let indexes: Vec<_> = self.directory.immediate_indexes().collect();
        let changed = write(store, &indexes);
        if let Changed::Indexed(Entered { place, in_doubt }) = &changed {
            for &index in in_doubt {
                if !self.do_all_rivals_yield(store, index, *place) {
                    store.check_again(index, self.entry, *place);
                }
            }
        }
        changed
    }

    fn do_all_rivals_yield(&self, store: &mut RowWriter, index: Oid, place: Ctid) -> bool {
        let key = HashedKey { index, hash: store.hash(index, self.entry).unwrap_or_default() };
        let yields = |conflict: &Conflict| match conflict {
            Conflict::Pending(writer) => key.promise_of(writer.id()).requests() > 0,
            Conflict::Row { .. } => false,
        };
        let mut has_won = false;
        // A writer that is pending and has not promised is about to.
        poll(PATIENCE, || {
            let mut rivals = store.conflicts(index, self.entry);
            rivals.retain(|conflict| !matches!(conflict, Conflict::Row { ctid, .. } if *ctid == place));
            has_won = rivals.iter().all(yields);
            has_won || rivals.iter().any(|conflict| matches!(conflict, Conflict::Row { .. }))
        });
        has_won
    }

    /// Lets an upsert that has claimed one of the keys go first, although the entry is in at `place`.
    fn yield_to_upserts(&self, store: &mut RowWriter, place: Ctid) {
        let keys = HashedKey::all_of(self.directory, store, self.entry);
        let transaction = self.command.transaction_id();
        let promises: Vec<_> = keys.iter().map(|key| key.promise_of(transaction).share()).collect();
        for (key, promise) in keys.into_iter().zip(promises) {
            if let Some(share) = self.share_claim(key) {
                share.release();
            }
            promise.release();
            store.check_again(key.index, self.entry, place);
        }
    }

    /// Raises an error if an upsert may be counting on the row, which is changing its bin, to be in the old one.
    pub fn require_unclaimed(&self, store: &mut RowWriter) {
        if !others_upsert(self.directory) {
            return;
        }
        for key in HashedKey::all_of(self.directory, store, self.entry) {
            if !poll(PATIENCE_OF_MOVE, || !key.is_claimed_by_another()) {
                let message =
                    "could not serialize access due to a concurrent upsert of a row that changes its bin";
                problem(ERRCODE_T_R_SERIALIZATION_FAILURE, message, "Retry the transaction.").raise()
            }
        }
    }
}
