//! `ON CONFLICT` across bins.
//!
//! PostgreSQL looks for a conflict only in the partition of the new row. So the directory is asked first, and the
//! row is sent to the bin of the one that is in its way.

use std::collections::BTreeSet;
use std::rc::Rc;

use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::Oid;

use crate::pg::planning::Query;
use crate::pg::{Candidate, Conflict, Execution, Failure, Field, Fields, Lock, Locking, RowWriter, Upsert};
use crate::table::keys::contention::{self, Claims};
use crate::table::keys::{Directory, Key, Seal};

/// Adds the bin column to each conflict target that names a key, so that it matches the key's local index.
pub fn widen_targets(query: &mut Query) {
    for mut target in query.conflict_targets() {
        let Some(directory) = Directory::of(target.table) else { continue };
        let numbers: BTreeSet<_> = target.columns().into_iter().collect();
        if directory.keys.iter().any(|key| key.made_from == numbers)
            && let Some(bin) = Field::find(target.table, &directory.bin)
        {
            target.add(bin);
        }
    }
}

/// Has an [`Arbiter`] see each row of an upsert on a table with a key directory, before the row is inserted.
pub fn intercept(execution: &mut Execution) {
    for upsert in execution.upserts() {
        let Some(mut arbiter) = Arbiter::new(&upsert) else { continue };
        upsert.intercept(move |row| {
            arbiter.claims.release();
            match row {
                Some(row) => arbiter.admits(row),
                None => false,
            }
        });
    }
}

/// Looks for the conflicts of one upsert in the key directory.
struct Arbiter {
    directory: Rc<Directory>,
    /// The global indexes in which a conflict counts.
    indexes: Vec<Oid>,
    /// Whether the action is DO UPDATE, and not DO NOTHING.
    updates: bool,
    /// The table's columns that make up an entry of the directory.
    fields: Vec<Field>,
    /// The directory's table, which is only searched here.
    store: RowWriter,
    claims: Claims,
}

impl Arbiter {
    /// `None` if the table has no directory, or no key of it can decide a conflict of this upsert.
    fn new(upsert: &Upsert) -> Option<Self> {
        let directory = Directory::locked(upsert.table, Lock::RowExclusive)?;
        let is_arbiter = |key: &&Key| {
            upsert.arbiters.is_empty() || upsert.arbiters.iter().any(|&index| key.has_local_index(index))
        };
        // PostgreSQL raises an error when it comes to a deferrable one.
        let arbiters = directory.keys.iter().filter(is_arbiter).take_while(|key| !key.global.is_deferrable);
        let indexes: Vec<_> = arbiters.map(|key| key.global.relation.oid).collect();
        if indexes.is_empty() {
            return None;
        }
        contention::announce_upsert(&directory);
        Some(Self {
            indexes,
            updates: upsert.updates,
            fields: directory.fields_in(upsert.table),
            store: upsert.lasting(|| directory.writer()),
            directory,
            claims: Claims::default(),
        })
    }

    /// Says whether the row is to go on to its partition, which this may change.
    fn admits(&mut self, row: &mut Candidate) -> bool {
        let entry = row.fields(&self.fields);
        let bin_position = self.directory.bin_position().unwrap_or_default();
        let bin_column = self.fields[bin_position];
        let send_to_bin_of = |row: &mut Candidate, entry: &Fields| {
            if let Some(bin) = &entry[bin_position] {
                row.set(bin_column, bin.value().word());
            }
        };

        let mut last_without_row = None;
        loop {
            send_to_bin_of(row, &entry);
            match self.claim_or_find_conflict(&entry) {
                None => return true,
                Some(Conflict::Pending(writer)) => writer.wait_out(),
                Some(Conflict::Row { fields, is_too_new, .. }) if !self.updates => {
                    // Unless the directory is sealed, an entry may have no row. The new row then takes it, or fails.
                    if self.directory.seal != Seal::Intact {
                        send_to_bin_of(row, &fields);
                        if !row.has_conflict() {
                            return true;
                        }
                    }
                    row.check();
                    if is_too_new {
                        let message = "could not serialize access due to concurrent update";
                        Failure::new(ERRCODE_T_R_SERIALIZATION_FAILURE, message).raise()
                    }
                    return false;
                }
                Some(Conflict::Row { fields, ctid, .. }) => {
                    send_to_bin_of(row, &fields);
                    match row.lock_conflict() {
                        Locking::Locked => return true,
                        Locking::Changed => last_without_row = None,
                        // The same entry twice means that it has no row. Entering the new row will then fail on it.
                        Locking::Absent if last_without_row == Some(ctid) => return true,
                        Locking::Absent => last_without_row = Some(ctid),
                    }
                }
            }
        }
    }

    /// Finds what is in the way of an entry. If nothing is, its keys stay claimed.
    ///
    /// In an index that is no arbiter, only what is pending counts. If that stays, entering the row will fail.
    fn claim_or_find_conflict(&mut self, entry: &Fields) -> Option<Conflict> {
        let Self { directory, indexes, store, claims, .. } = self;
        claims.take_or_find(directory, store, entry, |store| {
            let in_arbiters = indexes.iter().find_map(|&index| store.conflict(index, entry));
            in_arbiters.or_else(|| {
                let others = directory.immediate_indexes().filter(|index| !indexes.contains(index));
                others
                    .filter_map(|index| store.conflict(index, entry))
                    .find(|conflict| matches!(conflict, Conflict::Pending(_)))
            })
        })
    }
}
