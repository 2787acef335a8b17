//! No key goes missing, whatever is done to a table, and the directory behaves as an index would.

mod ddl;
mod generated;
mod locking;
pub mod restores;
mod seal;
mod types;
mod upserts;

use sbp_tests::sqlstate::*;

use super::*;

const NOTES: &str = "ALTER TABLE docs ADD slug text UNIQUE; UPDATE docs SET slug = 's' || id;
    CREATE TABLE comments (doc int REFERENCES docs ON DELETE CASCADE); INSERT INTO comments VALUES (2000), (3000)";
const MEND: &str = "SELECT sbp_convert_table('docs')";

/// Asserts that the keys of [`NOTES`] hold, and that a lookup by key reads one bin and finds its row.
#[track_caller]
fn assert_sealed(db: &Db) {
    assert_in_step(db, "id, slug");
    assert_healthy(db);
    db.run("SELECT sbp_internal.load()");
    let by_key = "SELECT id FROM docs WHERE slug = 's3001' AND size IS DISTINCT FROM -1";
    assert_eq!(db.partitions_scanned("docs", by_key), ["docs_bin_2"]);
    assert_eq!(db.rows(by_key), ["3001"]);
    db.error("INSERT INTO docs (id) VALUES (3001)").violates("docs_pkey");
    db.error("INSERT INTO comments VALUES (999)").is(FOREIGN_KEY_VIOLATION);
    db.run("BEGIN; INSERT INTO docs (id) VALUES (999); ROLLBACK");
}

/// The rows that statements return, or their SQLSTATE.
fn outcome(db: &Db, statements: &str) -> Result<Vec<String>, String> {
    db.try_rows(statements).map_err(|error| {
        let code = error.code().unwrap_or_else(|| panic!("{statements}: {error:?}")).code().to_owned();
        db.run("ROLLBACK");
        code
    })
}
