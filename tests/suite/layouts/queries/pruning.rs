//! Which partitions are planned, and which are run.

use sbp_tests::Cluster;

use super::*;

const ALL: &str = "1 2 3 4 inbox";

#[test]
fn conditions_on_the_parent_and_on_keys_leave_out_the_other_partitions() {
    let site = Site::preloaded();
    site.run(
        "ALTER TABLE docs ADD slug text UNIQUE, ADD a int, ADD b bigint, ADD UNIQUE (a, b);
         UPDATE docs SET slug = 'S' || id, a = cat, b = id; CREATE UNIQUE INDEX ON docs (lower(slug)) WHERE size > 0;
         CREATE VIEW shown WITH (security_barrier) AS SELECT id AS key, cat FROM docs WHERE size > 0;
         CREATE FUNCTION under(int) RETURNS SETOF docs LANGUAGE sql STABLE AS 'SELECT * FROM docs WHERE cat = $1';
         PREPARE by_cat (int[]) AS SELECT * FROM docs WHERE cat = ANY ($1)",
    );
    for (statement, bins) in [
        ("SELECT * FROM docs WHERE id = 3000", "2"),
        ("SELECT * FROM docs WHERE 3000::bigint = id AND size > 0", "2"),
        ("SELECT * FROM docs WHERE id IN (2000, 5000, NULL, 7)", "1 4"),
        ("SELECT * FROM docs WHERE id = 7", ""),
        ("SELECT * FROM docs WHERE id = 2000 OR id = 4000", "1 3"),
        ("SELECT * FROM docs WHERE cat = 20 OR 40 = cat", "1 3 inbox"),
        ("SELECT * FROM docs WHERE id >= 4000 ORDER BY id LIMIT 3", "3"),
        ("SELECT * FROM docs ORDER BY id DESC LIMIT 1", "4"),
        ("SELECT min(id), max(id) FROM docs", ""),
        ("DELETE FROM docs WHERE id = 2000 OR id = 4000", "1 3"),
        ("SELECT * FROM docs WHERE slug = 'S4000'", "3"),
        ("SELECT * FROM docs WHERE lower(slug) = 's4000' AND size > 5", "3"),
        ("SELECT * FROM docs WHERE a = 30 AND b IN (3000, 4000)", "2"),
        ("SELECT * FROM docs WHERE cat = 30", "2 inbox"),
        ("SELECT * FROM docs WHERE cat IN (20, 31, 42, 9)", "1 2 3 inbox"),
        ("SELECT * FROM docs WHERE cat = ANY ('{30,5000000000}'::int8[])", "2 inbox"),
        ("EXECUTE by_cat ('{20}')", "1 inbox"),
        ("SELECT * FROM shown WHERE key = 3000", "2"),
        ("SELECT * FROM under(30)", "2 inbox"),
        ("SELECT (SELECT max(size) FROM docs WHERE cat = 40)", "3 inbox"),
        ("WITH d AS MATERIALIZED (SELECT * FROM docs WHERE id = 2000) TABLE d", "1"),
        ("SELECT * FROM cats c LEFT JOIN docs d ON cat = 30 AND size = c.id", "2 inbox"),
        (
            "SELECT * FROM cats c WHERE NOT EXISTS (SELECT FROM docs WHERE cat = 30 AND size = c.id)",
            "2 inbox",
        ),
        ("SELECT * FROM docs WHERE id = 3000 FOR UPDATE", "2"),
        ("UPDATE docs SET size = 1 WHERE id = 3000", "2"),
        ("DELETE FROM docs WHERE cat = 50", "4 inbox"),
        ("MERGE INTO docs USING (VALUES (3000)) v (n) ON id = 3000 WHEN MATCHED THEN DELETE", "2"),
        ("SELECT * FROM docs WHERE bin_id = ANY (sbp_bins_of('docs', 3))", "2 inbox"),
        // None of these says where all its rows are.
        ("SELECT * FROM docs WHERE cat = 30 OR size = 1", ALL),
        ("SELECT * FROM docs WHERE cat <> ALL ('{30}')", ALL),
        ("SELECT * FROM docs WHERE b + 0 = 3000", ALL),
        ("SELECT * FROM docs WHERE lower(slug) = 's4000'", ALL),
        ("SELECT * FROM docs WHERE cat = 30.0", ALL),
        ("SELECT * FROM docs d LEFT JOIN cats c ON cat = 30", ALL),
        ("SELECT * FROM docs d FULL JOIN cats c ON size = c.id AND cat = 30", ALL),
    ] {
        assert_eq!(bins_in(&site, statement), bins, "{statement}");
    }
    site.run("SET sbp.enable_pruning = off");
    assert_eq!(bins_in(&site, "SELECT * FROM docs WHERE id = 3000"), ALL);
    assert!(site.rows("EXPLAIN (SETTINGS) TABLE docs").concat().contains("sbp.enable_pruning"));
}

#[test]
fn values_that_come_later_run_only_their_partitions() {
    let site = Site::preloaded();
    site.run(
        "SET plan_cache_mode = force_generic_plan; SET enable_hashjoin = off; SET enable_mergejoin = off; SET \
         enable_material = off;
         SET enable_seqscan = off; SET app.cat = 40; CREATE TABLE picks AS SELECT 5000 AS doc; ANALYZE picks;
         PREPARE by_id (int) AS SELECT * FROM docs WHERE id = $1; PREPARE newest (int) AS SELECT * FROM docs \
         WHERE cat = $1 ORDER BY size LIMIT 2",
    );
    for (statement, bins) in [
        ("EXECUTE by_id (3000)", "2"),
        ("EXECUTE newest (20)", "1"),
        ("SELECT size FROM docs WHERE id = (SELECT doc FROM picks)", "4"),
        ("SELECT * FROM picks JOIN docs ON id = doc", "4"),
        ("UPDATE docs SET size = 1 FROM picks WHERE id = doc", "4"),
        ("SELECT * FROM docs WHERE id = (SELECT doc FROM picks) FOR UPDATE", "4"),
        ("DELETE FROM docs WHERE cat = (SELECT doc / 100 FROM picks)", "4"),
        ("SELECT * FROM docs WHERE cat = current_setting('app.cat')::int", "3"),
        ("SELECT * FROM docs WHERE cat = ANY (ARRAY(SELECT id FROM cats WHERE parent_id = 2))", "1"),
        ("SELECT * FROM docs WHERE cat = ANY ((SELECT '{30}'::int[])::int[])", "2"),
        ("SELECT * FROM (TABLE docs UNION ALL TABLE docs) twice WHERE cat = 30", "2"),
        (
            "WITH RECURSIVE under (id) AS (SELECT 3 UNION ALL SELECT c.id FROM cats c \
             JOIN under ON parent_id = under.id)
             SELECT sum(size) FROM under, LATERAL (SELECT size FROM docs WHERE cat = under.id OFFSET 0) d",
            "2",
        ),
    ] {
        assert_eq!(bins_in(&site, statement).trim_end_matches(" inbox"), bins, "{statement}");
    }
}

#[test]
fn the_checks_of_foreign_keys_are_pruned() {
    let site = Site::preloaded();
    site.run("INSERT INTO cats VALUES (9, 1)");
    assert_eq!(site.partitions_scanned("docs", "DELETE FROM cats WHERE id = 9"), ["docs_inbox"]);
    site.error("DELETE FROM cats WHERE id = 30").is("23503");
}

#[test]
fn nothing_is_left_out_while_in_doubt() {
    let site = Site::preloaded();
    let (by_cat, by_id) = ("SELECT * FROM docs WHERE cat = 30", "SELECT * FROM docs WHERE id = 3000");
    site.run("SET default_transaction_isolation = serializable");
    assert_eq!([by_cat, by_id].map(|query| bins_in(&site, query)), [ALL, "2"]);
    site.run(
        "RESET ALL; ALTER TABLE docs_bin_1 DISABLE TRIGGER USER; INSERT INTO docs VALUES (1, 30, 1, '', 1)",
    );
    let old = site.session(&site.role);
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE cats");
    assert_eq!([by_cat, by_id].map(|query| bins_in(&site, query)), [ALL, ALL]);
    site.run(MAINTAIN);
    assert_eq!(bins_in(&site, by_id), "2");
    assert_eq!(old.int("SELECT count(*) FROM docs WHERE cat = 30"), 11);
}

#[test]
fn other_extensions_see_each_statement_whichever_is_loaded_first() {
    for libraries in ["sbp, pg_stat_statements, auto_explain", "auto_explain, pg_stat_statements, sbp"] {
        let cluster =
            Cluster::new(&[("shared_preload_libraries", libraries), ("auto_explain.log_min_duration", "0")]);
        let db = cluster.database();
        db.run(&format!(
            "CREATE EXTENSION pg_stat_statements; {TABLES} SELECT sbp_convert_table('docs'); SELECT {}",
            create("{}")
        ));
        db.run(MAINTAIN);
        db.run(
            "PREPARE one AS SELECT size AS wanted FROM docs WHERE id = 3000; EXECUTE one; \
            UPDATE docs SET bin_id = 4 WHERE id = 3000",
        );
        assert_eq!(db.int("EXECUTE one"), 10);
        assert_eq!(db.text("SELECT calls, rows FROM pg_stat_statements WHERE query ~ 'AS [w]anted'"), "2|2");
        let log = cluster.log();
        assert!(
            log.rsplit_once("AS wanted").unwrap().1.lines().nth(1).unwrap().contains("Custom Scan (Bins)")
        );
    }
}

#[test]
fn a_subquery_beside_a_key_is_run_again_for_each_outer_row() {
    let site = Site::preloaded();
    site.run("CREATE TABLE plain AS TABLE docs");
    let arm = |id| format!("SELECT id FROM TABLE WHERE id = {id} AND cat = (SELECT c.id) AND size < c.id");
    for subquery in [
        format!("SELECT sum(id) FROM ({}) arms", [2000, 3000, 4000].map(arm).join(" UNION ALL ")),
        "WITH found AS MATERIALIZED (SELECT FROM TABLE WHERE id = 3000 AND cat = (SELECT k.id FROM cats k WHERE k.id = c.id))
         SELECT count(*) FROM found"
            .into(),
    ] {
        let [plain, layout] = ["plain", "docs"]
            .map(|table| site.rows(&format!("SELECT id, ({}) FROM cats c ORDER BY 1", subquery.replace("TABLE", table))));
        assert_eq!(layout, plain);
    }
}

#[test]
fn a_cursor_goes_on_when_its_layout_is_dropped() {
    let site = Site::preloaded();
    site.run("BEGIN; DECLARE counts CURSOR FOR SELECT n, (SELECT count(*) FROM docs WHERE cat = n) FROM generate_series(20, 22) n");
    assert_eq!(site.rows("FETCH counts"), ["20|10"]);
    site.run("SELECT sbp_drop_layout('docs')");
    assert_eq!(site.rows("FETCH counts"), ["21|10"]);
}
