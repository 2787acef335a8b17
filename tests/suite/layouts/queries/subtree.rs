//! `sbp_subtree` is planned with its caller.

use sbp_tests::sqlstate::*;

use super::*;

#[test]
fn conditions_order_limit_and_columns_reach_the_partitions() {
    let site = Site::preloaded();
    let query = "SELECT cat FROM sbp_subtree(NULL::docs, 3) WHERE id + 0 > 3100 ORDER BY cat DESC LIMIT 2";
    site.run("SET enable_sort = off");
    assert_eq!((site.rows(query), bins_in(&site, query)), (vec!["32".into(); 2], "2 inbox".into()));
    let plan = site.rows(&format!("EXPLAIN (VERBOSE) {query}")).concat();
    assert!(
        plan.contains("docs_cat_idx (backward)") && plan.contains("> 3100") && !plan.contains("body"),
        "{plan}"
    );
    site.run(
        "RESET ALL; SET cpu_tuple_cost = 100; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET \
        min_parallel_table_scan_size = 0",
    );
    let total = "SELECT sum(size) FROM sbp_subtree(NULL::docs, 1)";
    assert!(site.rows(&format!("EXPLAIN {total}")).concat().contains("Gather"));
    assert_eq!(site.int(total), 1200);
}

#[test]
fn it_gives_the_same_rows_however_it_is_called() {
    let site = Site::preloaded();
    site.run(
        "CREATE VIEW early AS SELECT * FROM sbp_subtree(NULL::docs, 3); \
         ALTER TABLE docs ADD gone int, ADD later int DEFAULT 7; ALTER TABLE docs DROP gone;
         PREPARE given (int) AS SELECT count(*) \
         FROM sbp_subtree(NULL::docs, $1); SET plan_cache_mode = force_generic_plan",
    );
    for query in [
        "SELECT count(*) FROM early",
        "EXECUTE given (3)",
        "SELECT count(*) FROM sbp_subtree(node_id => '3', leaf_type => NULL::docs)",
        "SELECT count(*) FROM sbp_subtree(NULL::docs, (SELECT parent_id FROM cats WHERE id = 30))",
        "SELECT count(*) FROM sbp_subtree(NULL::docs, 3 + (random() * 0)::int)",
        "SELECT count(*) FROM sbp_subtree(NULL::docs, 3) WITH ORDINALITY",
        "SELECT count(*) FROM cats c, sbp_subtree(NULL::docs, c.id) WHERE c.parent_id = 3",
        "SELECT count(*) FROM cats c, LATERAL (SELECT FROM sbp_subtree(NULL::docs, c.id) \
         ORDER BY id LIMIT 10) d WHERE c.parent_id = 3",
        "SELECT count(*) FROM sbp_subtree(NULL::docs, 3) s JOIN docs d ON d = s AND to_jsonb(s)->>'later' = '7'",
        "SELECT count(*) FROM (SELECT sbp_subtree(NULL::docs, 3)) s",
        "WITH changed AS (UPDATE docs SET size = 1 FROM sbp_subtree(NULL::docs, 3) s WHERE s.id = docs.id \
         RETURNING 1) SELECT count(*) FROM changed",
    ] {
        assert_eq!(site.int(query), 30, "{query}");
    }
    assert_eq!(site.int("SELECT count(*) FROM sbp_subtree(NULL::docs, NULL::int)"), 0);
}

#[test]
fn a_cached_plan_follows_the_callers_privileges_and_policies() {
    let site = Site::preloaded();
    let guest = site.guest(&["SELECT ON docs, cats"]).text("SELECT current_user");
    site.run("ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON docs USING (cat = 30)");
    let db = site.session("postgres");
    db.run("PREPARE under AS SELECT count(*) FROM sbp_subtree(NULL::docs, 3)");
    assert_eq!(db.rows(&format!("EXECUTE under; SET ROLE {guest}; EXECUTE under")), ["30", "10"]);
    db.error("SET row_security = off; EXECUTE under").is(INSUFFICIENT_PRIVILEGE);
    site.run(&format!("REVOKE SELECT ON cats FROM {guest}"));
    db.error("EXECUTE under").is(INSUFFICIENT_PRIVILEGE);
}

#[test]
fn a_lookup_with_constant_arguments_is_evaluated_once() {
    let site = Site::preloaded();
    let db = site.session("postgres");
    db.run("BEGIN; SET LOCAL track_functions = 'all'");
    assert_eq!(
        db.int(
            "SELECT count(*) FROM docs WHERE bin_id + 0 = ANY (sbp_bins_of('docs', 3)) \
        AND bin_id + 0 = sbp_bin_for('docs', 3)"
        ),
        30
    );
    assert!(db.int("SELECT max(calls) FROM pg_stat_xact_user_functions") <= 2);
}

#[test]
fn an_index_that_is_newer_than_the_snapshot_is_not_probed() {
    let site = Site::preloaded();
    let count = "SELECT count(*) FROM sbp_subtree(NULL::docs, 2)";
    let report = site.fresh();
    report.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    site.run("UPDATE cats SET parent_id = 2 WHERE id = 3");
    site.run("CREATE INDEX ON cats (parent_id)");
    assert_eq!([report.int(count), site.int(count)], [30, 60]);
}
