//! An application's SQL means on a converted table what it meant on the plain one.

mod dependents;
mod directory;
mod foreign_keys;
mod migrations;
mod races;
mod replication;
mod revert;
mod twin;
mod unique;
mod upserts;

use super::*;

impl Site {
    /// [`TABLES`] with these changes, converted, and after a run: branch `b` is in bin `b - 1`.
    #[track_caller]
    fn placed_after(changes: &str) -> Site {
        let site = Site::with(&format!(
            "{TABLES} {changes}; SELECT sbp_convert_table('docs'); SELECT {}",
            create("{}")
        ));
        site.run(MAINTAIN);
        site
    }

    /// A session of the owner's that has not loaded the library.
    fn fresh(&self) -> Db {
        self.session(&self.role)
    }
}

/// Asserts, without sbp, that the directory has these columns of each row, and nothing else.
#[track_caller]
fn assert_in_step(db: &Db, columns: &str) {
    let [rows, entries] = ["docs", "_sbp_docs_keys"]
        .map(|table| db.rows(&format!("SELECT ({columns}, bin_id)::text FROM {table} ORDER BY 1")));
    assert_eq!(entries, rows);
}
