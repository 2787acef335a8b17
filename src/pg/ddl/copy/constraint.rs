//! Makes the copy of a constraint match its original.

use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog::system;
use crate::pg::values::name::Name;

/// Marks a constraint of an empty table NOT VALID, as its original is. LIKE makes every copy valid.
pub fn mark_not_valid(table: Oid, constraint: &Name) {
    // SAFETY: the column is a boolean, and claiming less of a constraint is always true.
    unsafe {
        pg_sys::CacheInvalidateRelcacheByRelid(table);
        system::CONSTRAINTS.change(&[table], |entry| {
            if entry.name(c"conname") == *constraint {
                entry.update(&[(c"convalidated", Some(false.into()))]);
            }
        });
    }
}
