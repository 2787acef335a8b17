//! Mends the key directories of 0.2.0, which kept the NOT NULL of a primary key that was dropped.

use pgrx::pg_sys::Datum;

use crate::pg::{self, Lock, sql_function};
use crate::table::keys::Directory;
use crate::table::registry;

// The update script calls it as a superuser.
sql_function!(sbp_allow_nulls_in_directories, |_| {
    for table in registry::tables_with_directories() {
        if let Some(directory) = Directory::locked(table, Lock::AccessShare) {
            pg::with_borrowed_rights(|| directory.allow_nulls());
        }
    }
    Datum::null()
});
