//! Writes the entries of rows, as far as the directory's seal allows.

use std::rc::Rc;

use super::contention::{self, EntryWrite};
use super::directory::Directory;
use super::rows::{RowKey, Sought};
use super::seal::{Seal, how_to_mend, unsealed};
use crate::pg::{Conflict, Failure, Fields, RowWriter, Visibility, WritingCommand};
use crate::table::problems::not_ready;

/// Writes the entries of the rows that one command writes.
pub struct EntryWriter<'a> {
    pub directory: &'a Rc<Directory>,
    pub store: &'a mut RowWriter,
    pub command: WritingCommand,
}

impl<'a> EntryWriter<'a> {
    /// Adds the entry of a new row.
    pub fn add(&mut self, entry: &Fields) {
        let is_needed = match self.directory.seal {
            Seal::Intact => true,
            Seal::Loaded => !self.was_loaded(entry),
            Seal::Unchecked | Seal::Broken => unsealed(self.directory.table.oid).raise(),
        };
        if is_needed {
            self.write_of(entry).insert(self.store);
        }
    }

    /// Updates the entry of a row, or deletes it if there is no new one.
    pub fn change(&mut self, old: &Fields, new: Option<&Fields>) {
        let locator = self.directory.locator();
        let command = self.command;
        let changed = match new {
            None => {
                contention::announce_removal(self.directory);
                self.store.change(locator, old, None, command)
            }
            Some(new) if self.directory.have_different_keys(old, new) => {
                if !self.directory.seal.has_every_row() {
                    return self.give_duplicate_its_own_keys(old, new);
                }
                contention::announce_removal(self.directory);
                self.write_of(new).replace(self.store, old)
            }
            Some(new) => {
                let changed = self.store.change(locator, old, Some(new), command);
                self.write_of(new).require_unclaimed(self.store);
                changed
            }
        };
        if !changed.has_found_row() && !self.is_duplicate(old) {
            self.missing().raise()
        }
    }

    /// Checks a row that has left its partition, before it can come to wait for a writer in the next.
    pub fn let_leave(&mut self, entry: &Fields) {
        self.write_of(entry).require_unclaimed(self.store);
    }

    fn write_of<'b>(&self, entry: &'b Fields) -> EntryWrite<'b>
    where
        'a: 'b,
    {
        EntryWrite { directory: self.directory, entry, command: self.command }
    }

    /// Whether the entry of a new row was loaded ahead of it. It can be no other row's, since the partition's own
    /// index would have refused the new one. Raises an error if another entry that has no row is in the way.
    fn was_loaded(&mut self, entry: &Fields) -> bool {
        for index in self.directory.indexes() {
            let Some(Conflict::Row { fields, .. }) = self.store.conflict(index, entry) else { continue };
            if fields == *entry {
                return true;
            }
            if self.has_no_row(&fields) {
                unsealed(self.directory.table.oid).raise()
            }
        }
        false
    }

    fn has_no_row(&self, entry: &Fields) -> bool {
        let bin = self.directory.bin_of(entry);
        let key = RowKey::of(self.directory, entry);
        key.is_some_and(|key| matches!(key.row_in(bin, Visibility::Latest, |_| ()), Sought::Absent))
    }

    /// Whether a mend has left a row without an entry, because another row had one of its keys. Changing or deleting such
    /// rows is the only way to a directory that can be sealed.
    fn is_duplicate(&mut self, row: &Fields) -> bool {
        let is_own = |conflict: &Conflict| matches!(conflict, Conflict::Row { fields, .. } if fields == row);
        self.directory.seal == Seal::Broken
            && !self.store.conflicts(self.directory.locator(), row).iter().any(is_own)
    }

    fn give_duplicate_its_own_keys(&mut self, old: &Fields, new: &Fields) {
        if !self.is_duplicate(old) {
            unsealed(self.directory.table.oid).raise()
        }
        self.write_of(new).insert(self.store);
    }

    fn missing(&self) -> Failure {
        let table = &self.directory.table;
        not_ready(format!("the key directory of {table} lacks the entry of a row"), how_to_mend(table.oid))
    }
}
