//! `ON CONFLICT` across bins.
//!
//! PostgreSQL looks for a conflict only in the partition of the new row. So the directory is asked first, and the
//! row is sent to the bin of the one that is in its way.

use std::collections::BTreeSet;
use std::rc::Rc;

use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::Oid;

use crate::pg::planning::Query;
use crate::pg::{
    Candidate, Conflict, Execution, Failure, Field, Fields, HeldLock, InternalLock, Lock, LockPurpose,
    RowWriter, Upsert,
};
use crate::table::keys::{Directory, Key};

/// Adds the bin to a target that names a key, which makes it that of the key's local index.
pub fn widen_targets(query: &mut Query) {
    for mut target in query.conflict_targets() {
        let Some(directory) = Directory::of(target.table) else { continue };
        let (numbers, columns) = (target.columns(), directory.table.columns());
        let named: BTreeSet<_> =
            columns.into_iter().filter(|it| numbers.contains(&it.number)).map(|it| it.name).collect();
        if directory.keys.iter().any(|key| named == key.global.columns_keyed().into_iter().collect()) {
            Field::find(target.table, &directory.bin).into_iter().for_each(|bin| target.add(bin));
        }
    }
}

pub fn intercept(execution: &mut Execution) {
    for upsert in execution.upserts() {
        let Some(mut arbiter) = Arbiter::new(&upsert) else { continue };
        upsert.intercept(move |row| {
            arbiter.claims.drain(..).for_each(HeldLock::release);
            row.is_some_and(|row| arbiter.admits(row))
        });
    }
}

struct Arbiter {
    directory: Rc<Directory>,
    /// The global indexes in which a conflict counts.
    indexes: Vec<Oid>,
    updates: bool,
    fields: Vec<Field>,
    reader: RowWriter,
    /// On the keys of the row that is on its way in. Without them two upserts could put one key in two bins.
    claims: Vec<HeldLock>,
}

impl Arbiter {
    fn new(upsert: &Upsert) -> Option<Self> {
        let directory = Directory::locked(upsert.table, Lock::RowExclusive)?;
        let counts = |key: &&Key| {
            let is_named =
                key.local.as_ref().is_some_and(|local| upsert.arbiters.contains(&local.relation.oid));
            !key.global.is_deferrable && (is_named || upsert.arbiters.is_empty())
        };
        let indexes: Vec<_> =
            directory.keys.iter().filter(counts).map(|key| key.global.relation.oid).collect();
        (!indexes.is_empty()).then(|| Self {
            indexes,
            updates: upsert.updates,
            fields: directory.fields_in(upsert.table),
            reader: upsert.lasting(|| directory.writer()),
            directory,
            claims: Vec::new(),
        })
    }

    /// Whether the row is to go on to its partition, which this may change.
    fn admits(&mut self, row: &mut Candidate) -> bool {
        let (entry, at, mut tried) =
            (row.fields(&self.fields), self.directory.bin_position().unwrap_or_default(), None);
        let send_to_bin_of = |row: &mut Candidate, entry: &Fields, bin: Field| {
            entry[at].iter().for_each(|value| row.set(bin, value.value().word()))
        };
        loop {
            send_to_bin_of(row, &entry, self.fields[at]);
            match self.conflict(&entry) {
                None => return true,
                Some(Conflict::Pending(writer)) => writer.wait_out(),
                Some(Conflict::Row { is_too_new, .. }) if !self.updates => {
                    row.check();
                    if is_too_new {
                        let message = "could not serialize access due to concurrent update";
                        Failure::new(ERRCODE_T_R_SERIALIZATION_FAILURE, message).raise()
                    }
                    return false;
                }
                Some(Conflict::Row { fields, place, .. }) => {
                    send_to_bin_of(row, &fields, self.fields[at]);
                    // An entry that is still the same has no row, and will refuse this one.
                    if row.lock_conflict() || tried.replace(place) == Some(place) {
                        return true;
                    }
                }
            }
        }
    }

    /// If there is none, the row's keys are claimed. No claim is held during a wait.
    fn conflict(&mut self, entry: &Fields) -> Option<Conflict> {
        for &index in &self.indexes {
            self.claims.push(
                InternalLock::new(LockPurpose::Upsert, index, self.reader.hash(index, entry)).take_briefly(),
            );
            if let Some(conflict) = self.reader.conflict(index, entry) {
                self.claims.drain(..).for_each(HeldLock::release);
                return Some(conflict);
            }
        }
        None
    }
}
