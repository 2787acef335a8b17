//! Has a foreign key lock the row that it references, and not only that row's entry.
//!
//! A foreign key points at the directory, and locks an entry FOR KEY SHARE. A writer locks the row first and its entry
//! afterwards, and FOR UPDATE locks only the row. So the foreign key's scan gets one more condition, which locks the row
//! before the entry is locked. All then wait for each other as on a plain table.

use pgrx::pg_sys::{INTERNALOID, OIDOID, Oid, TIDOID};

use super::by_hand;
use super::directory::Directory;
use super::rows::{RowKey, Sought};
use super::seal::Seal;
use crate::pg::objects::internal_function_taking;
use crate::pg::planning::KeyShareScan;
use crate::pg::{Call, Found, Visibility};
use crate::table::registry::table_registry;

/// Adds the condition that calls [`lock_row`] to the scan of a directory.
pub fn lock_rows_too(scan: &mut KeyShareScan) {
    if table_registry().table_of_directory(scan.table).is_none() {
        return;
    }
    let function = internal_function_taking(c"lock_row", &[INTERNALOID, OIDOID, TIDOID]);
    // The function is missing until the extension is updated.
    if function != Oid::INVALID {
        scan.require(function);
    }
}

/// Locks the row of the entry that a scan is at, and follows it if it moves meanwhile. The arguments are a NULL, the
/// store and the entry's `ctid`. Returns false only for an entry that has no row, in a directory that is not trusted.
pub fn lock_row(call: &Call) -> bool {
    let store = call.oid(1).unwrap_or_default();
    let Some(directory) = table_registry().table_of_directory(store).and_then(Directory::of) else {
        return true;
    };
    let fields = directory.fields_in(store);
    let Some(entry) = call.scanned_row(store, 2, &fields) else { return true };
    let Some(key) = RowKey::of(&directory, &entry) else { return true };
    let bin_position = directory.bin_position().unwrap_or_default();

    let mut bin = directory.bin_of(&entry);
    let mut visibility = Visibility::Caller;
    let mut last_tried = None;
    loop {
        let is_absent = match key.row_in(bin, visibility, Found::lock_for_key_share) {
            Sought::Found(true) | Sought::OutOfReach => return true,
            Sought::Found(false) => false,
            Sought::Absent => true,
        };
        // If the entry is gone too, the foreign key learns that as it tries to lock it.
        let read = |entry: &mut Found| (entry.ctid(), entry.word(fields[bin_position]));
        let Some((place, latest_bin)) = key.latest_entry(read) else { return true };
        if is_absent && last_tried == Some(place) {
            return match directory.seal {
                // A row that this very statement is moving is in no bin for a moment.
                Seal::Intact => true,
                Seal::Loaded => by_hand::may_reference_ahead(store),
                Seal::Unchecked | Seal::Broken => false,
            };
        }
        bin = latest_bin;
        visibility = Visibility::Latest;
        last_tried = Some(place);
    }
}
