//! No role can crash the server or borrow a right, and no tool costs a row. A plain table is the judge.

mod altered_state;
mod borrowed_rights;
mod ctids;
mod grants;
mod guesses;
mod hooks;
mod plans;
mod repack;
mod watchers;

use super::*;

impl Site {
    /// [`Site::placed`], beside `plain` with the same rows. The sessions that connect from now on load the library.
    fn with_twin() -> Site {
        let site = Site::with(&format!(
            "{TABLES} CREATE TABLE plain (LIKE docs INCLUDING ALL); INSERT INTO plain TABLE docs;
             SELECT sbp_convert_table('docs'); SELECT {}",
            create("{}")
        ));
        site.run(MAINTAIN);
        site.admin.preload();
        site
    }
}

fn role_of(db: &Db) -> String {
    db.text("SELECT current_user")
}

/// The rows of a statement, or the SQLSTATE of its error. A lost connection fails the test.
#[track_caller]
fn outcome(db: &Db, sql: &str) -> Result<Vec<String>, String> {
    db.try_rows(sql).map_err(|error| match error.code() {
        Some(code) => code.code().to_owned(),
        None => panic!("{}\nlost the connection: {error:?}", &sql[..sql.len().min(200)]),
    })
}
