//! A parent column that the server computes is routed rightly, or refused.

use sbp_tests::{Cluster, Db};

const LAYOUT: &str = "SELECT sbp_create_layout('docs', 'cats', NULL, 12, leaf_table => 'docs', options => '{\"leaf_parent_col\": \"cat\"}')";

fn with_parent(kind: &str) -> Db {
    let db = Cluster::shared().database();
    db.run(&format!(
        "CREATE TABLE cats (id int PRIMARY KEY, parent_id int); INSERT INTO cats VALUES (1, NULL), (2, 1), (3, 1), (4, 1);
         CREATE TABLE docs (id int PRIMARY KEY, n int, cat int GENERATED ALWAYS AS (2 + n % 3) {kind});
         INSERT INTO docs SELECT n, n FROM generate_series(1, 30) n;
         SELECT sbp_convert_table('docs')"
    ));
    db
}

fn is_at_least(major: i64) -> bool {
    Cluster::shared().database().int("SHOW server_version_num") >= major * 10_000
}

#[track_caller]
fn assert_routed(db: &Db) {
    for cat in 2..=4 {
        let expected = db.rows(&format!("SELECT id FROM docs WHERE cat + 0 = {cat} ORDER BY 1"));
        for rows in [format!("docs WHERE cat = {cat}"), format!("sbp_subtree(NULL::docs, {cat})")] {
            assert_eq!(db.rows(&format!("SELECT id FROM {rows} ORDER BY 1")), expected, "{rows}");
        }
    }
}

#[test]
fn a_stored_parent_is_followed_through_writes_and_a_new_expression() {
    let db = with_parent("STORED");
    db.run(LAYOUT);
    db.run("CALL sbp_maintain('docs')");
    assert_eq!(super::bins_in(&db, "SELECT * FROM docs WHERE cat = 3"), "2 inbox");
    db.run("UPDATE docs SET n = n + 1 WHERE id = 3; INSERT INTO docs (id, n, bin_id) VALUES (99, 2, 1)");
    assert_routed(&db);
    if is_at_least(17) {
        for table in ["docs", "docs_bin_2"] {
            db.run("CALL sbp_maintain('docs')");
            let change =
                format!("ALTER TABLE {table} ALTER cat SET EXPRESSION AS (2 + (n + {}) % 3)", table.len());
            if let Err(error) = db.try_rows(&change) {
                assert_eq!(error.code().unwrap().code(), "0A000", "{error:?}");
            }
            assert_routed(&db);
        }
    }
}

#[test]
fn a_virtual_parent_is_refused() {
    if is_at_least(18) {
        with_parent("VIRTUAL").error(LAYOUT).is("0A000").names("\"cat\"").hints("STORED");
    }
}
