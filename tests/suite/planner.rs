//! What the functions tell the server about themselves: row estimates, labels and phases.

use sbp_tests::{Db, Hostile};

use crate::{PACK, SMALL_TREE};

fn estimate(db: &Db, call: &str) -> i64 {
    let plan = db.rows(&format!("EXPLAIN SELECT * FROM {call}")).remove(0);
    plan.split(' ').find_map(|word| word.strip_prefix("rows=")?.parse().ok()).expect("an estimate")
}

#[test]
fn row_estimates_follow_the_tables() {
    let db =
        Db::with("CREATE TABLE leaves AS SELECT generate_series(1, 777) id, 1 parent_id; ANALYZE leaves");
    Hostile::Weightless.load(&db, 5000);
    db.run("CREATE VIEW part AS SELECT * FROM t LIMIT 100");
    for (call, rows) in [
        (PACK, 4500),
        ("sbp_partition_as(NULL::text, 't', NULL, 10)", 4500),
        ("sbp_partition('part', NULL, 10)", 90),
        ("sbp_partition(leaf_table => 'leaves', weight_col => NULL, parent_table => 't')", 777),
        ("sbp_node_dispersal('t', NULL, 10)", 500),
    ] {
        assert_eq!(estimate(&db, call), rows, "{call}");
    }
}

#[test]
fn a_table_that_the_planner_cannot_know_gets_the_default_estimate() {
    let db = Db::with(&format!("{SMALL_TREE} CREATE INDEX i ON t (id)"));
    for table in ["(SELECT 't'::regclass)", "NULL", "0", "'i'"] {
        assert_eq!(estimate(&db, &format!("sbp_partition({table}, NULL, 10)")), 100_000, "{table}");
    }
}

#[test]
fn a_view_that_packs_itself_is_an_error_and_no_crash() {
    let db = Db::with(
        "CREATE VIEW v AS SELECT 1::bigint AS id, 1 AS parent_id;
         CREATE OR REPLACE VIEW v AS SELECT leaf_id AS id, bin_id AS parent_id FROM sbp_partition('v', NULL, 1)",
    );
    db.error("SELECT * FROM v").names("stack depth");
    assert_eq!(db.int("SELECT 1"), 1);
}

#[test]
fn readers_are_stable_and_parallel_unsafe_and_the_aggregate_is_immutable_and_safe() {
    let labels = Db::with("").rows(
        "SELECT proname, provolatile, proparallel FROM pg_proc
         WHERE proname IN ('sbp_dispersal', 'sbp_node_dispersal', 'sbp_partition', 'sbp_partition_as', 'sbp_report')
         ORDER BY 1",
    );
    let expected = [
        "sbp_dispersal|i|s",
        "sbp_node_dispersal|s|u",
        "sbp_partition|s|u",
        "sbp_partition_as|s|u",
        "sbp_report|s|u",
    ];
    assert_eq!(labels, expected);
}

#[test]
fn phases_are_reported_at_debug1_with_rows_and_times() {
    let db = Db::with(SMALL_TREE);
    let phases = |sql: &str| -> Vec<String> {
        let phase = |notice: &String| {
            let (phase, time) = notice.strip_prefix("sbp: ")?.split_once(" in ")?;
            time.trim_end().strip_suffix(" ms")?.parse::<f64>().ok().map(|_| phase.to_owned())
        };
        db.notices(sql).iter().filter_map(phase).collect()
    };
    let pack = format!("SELECT FROM {PACK}");
    assert_eq!(phases(&pack), [""; 0]);
    db.run("SET client_min_messages = debug1");
    let reported = phases(&pack);
    for phase in ["read \"t\": 7 rows", "build tree: 7 rows", "solve with auto: 4 rows", "emit: 4 rows"] {
        assert!(reported.iter().any(|each| each == phase), "{phase} in {reported:?}");
    }
    assert_eq!(phases("SELECT sbp_dispersal(id, parent_id, weight) FROM t"), ["score: 7 rows"]);
}
