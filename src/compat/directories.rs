//! Brings the key directories and the routes of 0.2.0 up to date. No row is read.

use pgrx::pg_sys::Datum;

use crate::layout::Part;
use crate::layout::record::registry;
use crate::pg::{self, Lock, sql_function, transaction};
use crate::table::keys::{Directory, Seal, build, triggers};
use crate::table::own_commands::as_own_command;
use crate::table::own_tables;
use crate::table::registry::tables_with_directories;

// The update script calls it as a superuser.
sql_function!(sbp_update_derived_tables, |_| {
    transaction::outside_extension(|| as_own_command(update));
    Datum::null()
});

fn update() {
    for table in tables_with_directories() {
        // In the order of a writer: its table, then the directory.
        Lock::ShareRowExclusive.take(table);
        if let Some(directory) = Directory::locked(table, Lock::AccessShare) {
            update_directory(&directory);
        }
    }
    for routes in registry().records.iter().filter_map(|record| record.state(Part::Routes)) {
        own_tables::guard_rows(&routes);
    }
}

fn update_directory(directory: &Directory) {
    let store = &directory.store;
    triggers::give_present_names(&directory.table);
    // 0.2.0 kept the NOT NULL of a primary key that was dropped.
    pg::with_borrowed_rights(|| directory.allow_nulls());

    let seal = if triggers::are_on(directory) { directory.seal } else { Seal::Unchecked };
    seal.set(store.oid);
    build::equip(store);
}
