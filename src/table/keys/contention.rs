//! Keeps an upsert from failing on a key that another writer enters between the upsert's look and its write.
//!
//! PostgreSQL inserts the row of an upsert on trial, and takes it back if an index has its key. The directory hears of a
//! row only when it is too late for that. So an upsert *claims* the keys of its row, looks for them in the directory, and
//! wins over whoever enters one of them after that.
//!
//! Other writers take no claim, and pay nothing for this unless another transaction has sent an upsert. Then each
//! *yields*: it enters its key, waits for any claim on it, and checks the key again. The upsert enters its own key
//! whether or not a writer that yields has it, and it is that writer who then waits and fails, as a second one should.
//!
//! The exception is a writer in the upsert's own partition. PostgreSQL has the upsert wait for that one, and then take
//! its row for the conflict. So such a writer waits for no claim, and its row may not move until the upsert is done.

use std::cell::RefCell;
use std::time::Duration;

use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::Oid;

use super::directory::Directory;
use crate::pg::{
    Conflict, Ctid, Fields, HeldLock, InternalLock, LockPurpose, RowWriter, WritingCommand, poll,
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

    /// The lock with which the holder of the claim says that its row is bound for this partition.
    fn claim_for(self, partition: Oid) -> InternalLock {
        InternalLock::new(LockPurpose::UpsertInto, partition, self.hash ^ self.index.to_u32().reverse_bits())
    }

    fn is_claimed_by_another(self) -> bool {
        self.claim().requests() > 0 && !self.claim().can_be_shared()
    }
}

fn upserting(directory: &Directory) -> InternalLock {
    InternalLock::on(LockPurpose::Upserting, directory.store.oid)
}

fn yielding(directory: &Directory, transaction: u32) -> InternalLock {
    InternalLock::new(LockPurpose::Yielding, directory.store.oid, transaction)
}

/// Has the other writers of a directory yield, until this transaction ends. An upsert calls this before any claim.
pub fn announce_upsert(directory: &Directory) {
    upserting(directory).share_to_the_end();
}

#[inline]
fn others_upsert(directory: &Directory) -> bool {
    upserting(directory).requests() > 0 && !upserting(directory).is_free()
}

/// The claims of an upsert on the keys of the row that is on its way in.
#[derive(Default)]
pub struct Claims {
    locks: Vec<HeldLock>,
}

impl Claims {
    /// Claims the keys of an entry whose row is bound for a partition, and has `find_conflict` look for them. If that
    /// finds one, no claim is kept, so that none is held during a wait.
    pub fn take_or_find(
        &mut self,
        directory: &Directory,
        store: &mut RowWriter,
        entry: &Fields,
        partition: Oid,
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

        self.locks.extend(keys.iter().map(|key| key.claim_for(partition).share()));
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

/// The write of one entry, for a row in a partition.
pub struct EntryWrite<'a> {
    pub directory: &'a Directory,
    pub partition: Oid,
    pub entry: &'a Fields,
    pub command: WritingCommand,
}

impl EntryWrite<'_> {
    /// Inserts the entry.
    pub fn insert(&self, store: &mut RowWriter) {
        let is_this =
            |(store, entry): &mut (Oid, Fields)| *store == self.directory.store.oid && entry == self.entry;
        if CLAIMED.with_borrow_mut(|claimed| claimed.take_if(is_this)).is_some() {
            self.insert_claimed(store);
        } else {
            self.yielding_to_upserts(store, |store| Some(store.insert(self.entry, self.command)));
        }
    }

    fn insert_claimed(&self, store: &mut RowWriter) {
        let indexes: Vec<_> = self.directory.immediate_indexes().collect();
        let inserted = store.insert_unchecked(self.entry, self.command, &indexes);
        let is_no_obstacle = |conflict: &Conflict| match conflict {
            Conflict::Pending(writer) => yielding(self.directory, writer.id()).requests() > 0,
            Conflict::Row { ctid, .. } => *ctid == inserted.place,
        };
        let is_there_to_stay =
            |conflict: &Conflict| matches!(conflict, Conflict::Row { ctid, .. } if *ctid != inserted.place);

        for &index in &inserted.in_doubt {
            let mut has_won = false;
            poll(PATIENCE, || {
                let conflicts = store.conflicts(index, self.entry);
                has_won = conflicts.iter().all(is_no_obstacle);
                has_won || conflicts.iter().any(is_there_to_stay)
            });
            if !has_won {
                store.check_again(index, self.entry, inserted.place);
            }
        }
    }

    /// Has `write` enter the entry's keys, and yields to any upsert that has claimed one. `write` returns the entry's
    /// place, unless it has entered nothing.
    pub fn yielding_to_upserts(
        &self,
        store: &mut RowWriter,
        write: impl FnOnce(&mut RowWriter) -> Option<Ctid>,
    ) {
        let promise_if_needed = || {
            let promise = yielding(self.directory, self.command.transaction_id());
            others_upsert(self.directory).then(|| promise.take_briefly())
        };
        let early_promise = promise_if_needed();
        let place = write(store);
        let Some(promise) = early_promise.or_else(promise_if_needed) else { return };

        if let Some(place) = place {
            for key in HashedKey::all_of(self.directory, store, self.entry) {
                let may_go_on =
                    || !key.is_claimed_by_another() || key.claim_for(self.partition).requests() > 0;
                if !poll(PATIENCE, may_go_on) {
                    key.claim().share().release();
                }
                store.check_again(key.index, self.entry, place);
            }
        }
        promise.release();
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
