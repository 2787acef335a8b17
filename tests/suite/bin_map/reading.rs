//! What the map reads, where, and with how much memory.

use sbp_tests::{Fleet, Library};

use super::*;

/// The plans of the statements that a call runs, as auto_explain gives them.
fn plans(db: &Db, call: &str) -> Vec<String> {
    db.run(
        "LOAD 'auto_explain'; SET auto_explain.log_min_duration = 0; SET auto_explain.log_level = notice;
         SET auto_explain.log_nested_statements = on; SET auto_explain.log_verbose = on",
    );
    let mut plans = db.notices(&format!("SELECT FROM {call}"));
    plans.retain(|plan| plan.contains("FROM \"public\".\"doc"));
    plans
}

#[test]
fn rows_are_read_only_under_nodes_that_are_cut() {
    let db = Db::with(
        "CREATE TABLE cats AS SELECT n AS id, nullif(n / 2, 0) AS parent_id FROM generate_series(1, 15) n;
         CREATE TABLE docs AS SELECT n AS id, 1 + n % 15 AS parent_id, 10 AS size FROM generate_series(1, 1500) n",
    );
    let call = format!("sbp_bin_map({})", problem(4500, "{}"));
    assert_eq!(plans(&db, &call).len(), 1);
    db.run("INSERT INTO docs SELECT n, 9, 10 FROM generate_series(2001, 2400) n");
    let plans = plans(&db, &call);
    assert!(plans.len() == 2 && plans[1].contains("ANY ('{9}'"), "{plans:?}");
}

#[test]
fn the_sums_run_in_parallel() {
    let db = library(1, 20, 2000, "1");
    db.run("SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0; ANALYZE");
    let plans = plans(&db, &format!("sbp_bin_map({})", problem(500, "{}")));
    assert!(plans[0].contains("Partial") && plans[0].contains("Gather"), "{plans:?}");
    assert_eq!(db.text("SHOW enable_partitionwise_aggregate"), "off");
}

#[test]
fn the_sums_are_computed_on_the_shards() {
    let db = Fleet::shared().database();
    Library::load(&db, 2000);
    db.run(
        r#"SELECT sbp_create_layout('docs', 'categories', 'size', 12000, leaf_table => 'documents',
                                    options => '{"servers": ["s1", "s2"]}')"#,
    );
    db.run("CALL sbp_maintain()");
    db.run("ANALYZE documents");
    let call = r#"sbp_bin_map('categories', 'size', 1e6, 'auto', 'documents', '{"leaf_parent_col": "category_id"}')"#;
    let plan = plans(&db, call).remove(0);
    let remote: Vec<_> = plan.lines().filter(|line| line.contains("Remote SQL")).collect();
    assert!(remote.len() >= 2 && remote.iter().all(|sql| sql.contains("GROUP BY")), "{plan}");
    assert_eq!(db.text(&format!("SELECT count(*), sum(leaves) FROM {call}")), "85|2000");
}

#[test]
fn it_works_where_the_rows_do_not_fit_in_memory_and_is_pointed_at() {
    let db = library(1, 50, 300_000, "(1 + 99 * r)::int");
    db.run("SET sbp.max_memory = '6MB'");
    let arguments = problem("NULL", r#"{"bins": 16}"#);
    db.refuses(&format!("sbp_partition({arguments})"), PROGRAM_LIMIT_EXCEEDED).hints("sbp_bin_map");
    assert_eq!(db.int(&format!("SELECT sum(leaves) FROM sbp_bin_map({arguments})")), 300_000);
    let alone = db.refuses("sbp_partition('docs', 'size', 1e9)", PROGRAM_LIMIT_EXCEEDED);
    assert!(!alone.error.hint().unwrap().contains("sbp_bin_map"));
}

#[test]
fn it_reads_as_the_caller_and_writes_nothing() {
    let db = library(1, 5, 100, "1");
    db.run(
        "GRANT SELECT ON cats TO PUBLIC; ALTER TABLE docs ENABLE ROW LEVEL SECURITY; \
        CREATE POLICY even ON docs USING (id % 2 = 0)",
    );
    let (user, total) =
        (db.session(&db.create_role()), format!("SELECT sum(leaves) FROM sbp_bin_map({})", problem(7, "{}")));
    user.error(&total).is(INSUFFICIENT_PRIVILEGE);
    db.run("GRANT SELECT ON docs TO PUBLIC");
    assert_eq!(user.int(&format!("BEGIN READ ONLY; SET search_path = public, pg_catalog; {total}")), 50);
}
