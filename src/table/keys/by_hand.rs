//! What becomes of the writes that others than sbp send to a key directory. Its guards call this.
//!
//! Tools write every table that they find. A subscription to all tables sends the entries along with the rows, and so
//! does a restore of data alone, in either order. A test suite deletes from each table. None of that may make the
//! directory untrue, so an entry is never changed or deleted, and one that is there already is not inserted again.

use std::cell::RefCell;

use foldhash::HashSet;
use pgrx::pg_sys::Oid;

use super::directory::Directory;
use super::seal::{Seal, how_to_mend};
use crate::pg::{
    Conflict, Failure, Field, Fields, Lock, Owned, RowWriter, Trigger, Version, Write, settings,
};
use crate::table::catalog::relation::Table;
use crate::table::own_tables;

thread_local! {
    /// The directories that this session has given entries ahead of their rows.
    static LOADED: RefCell<HashSet<Oid>> = RefCell::default();
}

/// Whether the running statement may reference an entry whose row has yet to be loaded. It may if this session has
/// loaded entries, or if it is a COPY, which is how the other workers of a restore load a table.
pub fn may_reference_ahead(store: Oid) -> bool {
    LOADED.with_borrow(|loaded| loaded.contains(&store)) || Write::is_client_copying()
}

/// Does the work of the guard for a statement on the directory of a table.
pub fn statement_starts(table: Oid, trigger: &Trigger) {
    let store = Table::get(trigger.relation());
    let has_row_guard = own_tables::has_row_guard(&store);
    if trigger.is_insert() {
        if !has_row_guard {
            note_entry_without_row(table, store.oid);
        }
    } else if trigger.is_truncate() || !has_row_guard {
        Seal::Unchecked.set(store.oid);
    } else {
        own_tables::warn_of_row_guard(&store);
    }
}

/// Does the work of the guard for one row, and says whether the write is to go ahead.
pub fn admits(table: Oid, trigger: &mut Trigger) -> bool {
    // No foreign key acts in a replica, so no entry is needed there before its row brings it.
    if !trigger.is_insert() || settings::is_replica() {
        return false;
    }
    let store = trigger.relation();
    let Some(load) = trigger.memo(|| Load::begin(table)) else { return true };
    let entry: Fields =
        load.fields.iter().map(|&field| trigger.get(Version::New, field).map(Owned::from)).collect();
    if load.has(&entry) {
        return false;
    }
    if !load.has_added {
        load.has_added = true;
        note_entry_without_row(table, store);
    }
    true
}

/// A statement that inserts entries.
struct Load {
    fields: Vec<Field>,
    /// The directory's table, which is only searched here.
    store: RowWriter,
    locator: Option<Oid>,
    has_added: bool,
}

impl Load {
    fn begin(table: Oid) -> Option<Self> {
        // Otherwise this and a load of the rows could each wait for an entry that the other has inserted.
        let directory = Directory::locked(table, Lock::ShareRowExclusive)?;
        Some(Self {
            fields: directory.fields_in(directory.store.oid),
            store: directory.writer(),
            locator: directory.find_locator(),
            has_added: false,
        })
    }

    fn has(&mut self, entry: &Fields) -> bool {
        let conflict = self.locator.and_then(|locator| self.store.conflict(locator, entry));
        matches!(conflict, Some(Conflict::Row { fields, .. }) if fields == *entry)
    }
}

fn note_entry_without_row(table: Oid, store: Oid) {
    LOADED.with_borrow_mut(|loaded| loaded.insert(store));
    Lock::ShareRowExclusive.take(store);
    if Seal::of(store) == Seal::Intact {
        Seal::Loaded.set(store);
        Failure::remark(format!(
            "queries on {} read every bin until its key directory is checked",
            Table::get(table)
        ))
        .detail("It is being given entries ahead of their rows.")
        .hint(format!("Load the rows. {}", how_to_mend(table)))
        .notice();
    }
}
