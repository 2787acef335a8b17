//! Keeps an upsert from failing on a key that another writer enters between the upsert's look and its write.
//!
//! PostgreSQL inserts the row of an upsert on trial, and takes it back if an index has its key. The directory hears of a
//! row only when it is too late for that. So an upsert *claims* the keys of its row, looks for them in the directory, and
//! wins over whoever enters one of them after that.
//!
//! Other writers take no claim, and pay nothing for this unless another transaction has sent an upsert. Then each
//! *yields*: it promises to check its key again, enters it, waits for any claim on it, withdraws the promise, and checks.
//! The upsert enters its own key, and passes over another's only if it finds the promise afterwards. So one of the two
//! always checks with both entries in place, and as a rule it is the other writer who waits and fails.
//!
//! The exception is a writer in the upsert's own bin. PostgreSQL has the upsert wait for that one, and then take its
//! row for the conflict. So such a writer wins in the upsert's place, and its row may not move until the upsert is done.

use std::cell::RefCell;
use std::time::Duration;

use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::Oid;

use super::directory::Directory;
use crate::pg::{
    Conflict, Ctid, Fields, HeldLock, Inserted, InternalLock, LockPurpose, RowWriter, WritingCommand, poll,
};
use crate::table::problems::problem;

/// How long a session looks for another to take its next step, before it waits in a way that finds deadlocks.
const PATIENCE: Duration = Duration::from_secs(1);
/// How long the move of a row waits for an upsert that has claimed one of its keys.
const PATIENCE_OF_MOVE: Duration = Duration::from_millis(100);

thread_local! {
    /// The store and the entry whose keys this session has claimed, and has found to be free.
    static CLAIMED: RefCell<Option<(Oid, Fields)>> = const { RefCell::new(None) };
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

/// Has the other writers of a directory yield, until this transaction ends. An upsert calls this before any claim.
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

/// The claims of an upsert on the keys of the row that is on its way in.
#[derive(Default)]
pub struct Claims {
    locks: Vec<HeldLock>,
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
            self.locks.push(lock);
        }
        if let Some(conflict) = find_conflict(store) {
            self.release();
            return Some(conflict);
        }

        self.locks.extend(keys.iter().map(|key| key.claim_for(bin_of(directory, entry)).share()));
        CLAIMED.set(Some((directory.store.oid, entry.clone())));
        None
    }

    pub fn release(&mut self) {
        CLAIMED.set(None);
        while let Some(lock) = self.locks.pop() {
            lock.release();
        }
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

impl EntryWrite<'_> {
    /// Inserts the entry.
    pub fn insert(&self, store: &mut RowWriter) {
        let is_this =
            |(store, entry): &mut (Oid, Fields)| *store == self.directory.store.oid && entry == self.entry;
        if CLAIMED.with_borrow_mut(|claimed| claimed.take_if(is_this)).is_some() {
            return self.insert_as_winner(store);
        }
        let keys = self.contended_keys(store);
        if keys.iter().flatten().any(|&key| self.is_claimed_for_same_bin(key)) {
            self.insert_as_winner(store);
        } else {
            self.yielding(store, keys, |store| Some(store.insert(self.entry, self.command)));
        }
    }

    /// Has `write` enter the entry's keys, and yields to any upsert that has claimed one. `write` returns the entry's
    /// place, unless it has entered nothing.
    pub fn yielding_to_upserts(
        &self,
        store: &mut RowWriter,
        write: impl FnOnce(&mut RowWriter) -> Option<Ctid>,
    ) {
        let keys = self.contended_keys(store);
        self.yielding(store, keys, write);
    }

    /// The entry's keys, if another transaction has sent an upsert.
    #[inline]
    fn contended_keys(&self, store: &mut RowWriter) -> Option<Vec<HashedKey>> {
        others_upsert(self.directory).then(|| HashedKey::all_of(self.directory, store, self.entry))
    }

    fn is_claimed_for_same_bin(&self, key: HashedKey) -> bool {
        key.claim_for(bin_of(self.directory, self.entry)).requests() > 0
    }

    fn insert_as_winner(&self, store: &mut RowWriter) {
        let indexes: Vec<_> = self.directory.immediate_indexes().collect();
        let Inserted { place, in_doubt } = store.insert_unchecked(self.entry, self.command, &indexes);
        for index in in_doubt {
            let key = HashedKey { index, hash: store.hash(index, self.entry).unwrap_or_default() };
            let yields = |conflict: &Conflict| matches!(conflict, Conflict::Pending(writer) if key.promise_of(writer.id()).requests() > 0);
            let mut has_won = false;
            // A writer that is pending and has not promised is about to.
            poll(PATIENCE, || {
                let mut rivals = store.conflicts(index, self.entry);
                rivals.retain(|conflict| !matches!(conflict, Conflict::Row { ctid, .. } if *ctid == place));
                has_won = rivals.iter().all(yields);
                has_won || rivals.iter().any(|conflict| matches!(conflict, Conflict::Row { .. }))
            });
            if !has_won {
                store.check_again(index, self.entry, place);
            }
        }
    }

    /// `keys` are those that were contended before the write.
    fn yielding(
        &self,
        store: &mut RowWriter,
        keys: Option<Vec<HashedKey>>,
        write: impl FnOnce(&mut RowWriter) -> Option<Ctid>,
    ) {
        let promise_all = |keys: Vec<HashedKey>| -> Vec<_> {
            keys.into_iter().map(|key| (key, key.promise_of(self.command.transaction_id()).share())).collect()
        };
        let early_promises = keys.map(promise_all);
        let place = write(store);
        let Some(promises) = early_promises.or_else(|| self.contended_keys(store).map(promise_all)) else {
            return;
        };

        for (key, promise) in promises {
            let may_go_on = || !key.is_claimed_by_another() || self.is_claimed_for_same_bin(key);
            if place.is_some() && !poll(PATIENCE, may_go_on) {
                key.claim().share().release();
            }
            promise.release();
            if let Some(place) = place {
                store.check_again(key.index, self.entry, place);
            }
        }
    }

    /// Raises an error if an upsert may be counting on the row, which has just changed its bin, to be in the old one.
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
