//! `sbp_bin_map`, judged by joining it to the rows.

mod reading;
mod shapes;

use sbp_tests::sqlstate::*;
use sbp_tests::{Db, Tree};

use crate::placed::holds;

/// `cats (id, parent_id)` from a seeded tree, and `docs (id, parent_id, size)`: a tenth of them under
/// one node, and the others unevenly over all. `size` is SQL over a random `r` from 0 to 1.
fn library(seed: u64, nodes: usize, documents: usize, size: &str) -> Db {
    let db = Db::with("");
    Tree::random(seed, nodes, 1).load(&db, "cats");
    db.run(&format!(
        "SELECT setseed({seed} / 1000.0);
         CREATE TABLE docs AS
         SELECT n AS id, CASE WHEN n % 10 = 0 THEN 2 ELSE 1 + floor({nodes} * at * at)::int END AS parent_id, \
         {size} AS size
         FROM (SELECT n, random() AS at, random() AS r FROM generate_series(1, {documents}) n) drawn"
    ));
    db
}

/// The arguments that pack `docs` under `cats`.
fn problem(capacity: impl std::fmt::Display, options: &str) -> String {
    format!("'cats', 'size', {capacity}, leaf_table => 'docs', options => '{options}'")
}

/// Stores the map as `map`, and the documents with their bins as `placed`. Asserts that each document is
/// covered once, that each node's ranges cover every key, and that the map's figures are those of the rows.
#[track_caller]
fn map(db: &Db, arguments: &str) {
    let key = db.text("SELECT pg_typeof((NULL::docs).id)");
    db.run(&format!(
        "DROP TABLE IF EXISTS map, placed;
         CREATE TABLE map AS SELECT * FROM sbp_bin_map({arguments}) WITH ORDINALITY;
         CREATE TABLE placed AS SELECT d.*, bin_id, ordinality FROM docs d
         JOIN map m ON coalesce(node_id, '') = coalesce(parent_id::text, '')
                   AND (id >= from_key::{key}) IS NOT FALSE AND (id < to_key::{key}) IS NOT FALSE"
    ));
    holds(db, "count(*) = (SELECT count(*) FROM docs) AND count(*) = count(DISTINCT id) FROM placed");
    holds(
        db,
        "bool_and(leaves = coalesce(rows, 0) AND abs(weight - coalesce(size, 0)) < 1e-9) IS NOT FALSE FROM map
         LEFT JOIN (SELECT ordinality, count(*), sum(size::text::numeric) FROM placed GROUP BY 1)
                   sums (ordinality, rows, size) USING (ordinality)",
    );
    holds(
        db,
        "bool_and(from_key IS NOT DISTINCT FROM before AND (to_key IS NULL) = is_last) IS NOT FALSE
         FROM (SELECT *, lag(to_key) OVER node AS before, lead(1) OVER node IS NULL AS is_last FROM map
               WINDOW node AS (PARTITION BY node_id ORDER BY ordinality)) ranges",
    );
    assert_eq!(db.rows("SELECT id::text FROM cats EXCEPT SELECT node_id FROM map"), [""; 0]);
}

/// The dispersal beyond one bin a node: of the map, and of `auto` on the rows.
fn excess(db: &Db, arguments: &str) -> (i64, i64) {
    let row = db.text(&format!(
        "SELECT (SELECT sbp_dispersal(id, parent_id, bin_id)
                 FROM (SELECT id, parent_id, NULL AS bin_id FROM cats
                       UNION ALL SELECT NULL, parent_id, bin_id FROM placed) t) - (r->'nodes')::int,
                (r->'dispersal')::int - (r->'nodes')::int
         FROM sbp_report({arguments}) r"
    ));
    row.split_once('|').map(|(ours, auto)| (ours.parse().unwrap(), auto.parse().unwrap())).unwrap()
}

#[test]
fn it_overfills_no_bin_and_is_about_as_good_as_auto() {
    let sizes = ["1", "(1 + 99 * r)::int", "(10 / (r + 0.002))::bigint", "round(r::numeric, 3)", "r"];
    for (seed, size) in (0..10).zip(sizes.iter().cycle()) {
        let db = library(seed, [30, 400][seed as usize % 2], [600, 20_000][seed as usize / 5], size);
        for bins in [3, 23] {
            let capacity =
                db.text(&format!("SELECT ceil(greatest(sum(size) / {bins}, max(size))) FROM docs"));
            let arguments = problem(&capacity, "{}");
            map(&db, &arguments);
            holds(
                &db,
                &format!(
                    "max(load) <= {capacity} FROM (SELECT sum(weight) FROM map GROUP BY bin_id) bins (load)"
                ),
            );
            let (ours, auto) = excess(&db, &arguments);
            assert!(ours <= auto + auto / 10 + 1, "seed {seed}, {bins} bins: {ours} against {auto}");
        }
    }
}

#[test]
fn it_keeps_to_autos_options() {
    let db = library(1, 60, 5000, "(1 + 99 * r)::int");
    db.run(
        "UPDATE cats SET parent_id = 1 WHERE id IN (58, 59, 60); UPDATE cats SET parent_id = 57 \
        WHERE parent_id >= 58",
    );
    let loads = "FROM (SELECT sum(size), bin_id FROM placed GROUP BY bin_id) bins (load)";
    map(&db, &problem("NULL", r#"{"bins": 16}"#));
    holds(
        &db,
        &format!("count(*) = 16 AND max(load) <= 1.03 * avg(load) AND min(load) >= avg(load) / 2 {loads}"),
    );
    map(&db, &problem(20_000, r#"{"fill": 0.5}"#));
    holds(&db, &format!("max(load) <= 10000 {loads}"));
    map(&db, &problem("NULL", r#"{"capacities": [200000, 30000, 15000, 15000]}"#));
    holds(&db, &format!("bool_and(load <= (ARRAY[200000, 30000, 15000, 15000])[bin_id]) {loads}"));
    map(
        &db,
        &problem(9000, r#"{"isolate": [58], "pin": {"59": 7}, "keep_together": [60], "cost_col": "weight"}"#),
    );
    holds(
        &db,
        "count(DISTINCT parent_id) = 1 FROM placed WHERE bin_id IN (SELECT bin_id FROM map WHERE node_id = '58')",
    );
    assert_eq!(db.text("SELECT bin_id, from_key FROM map WHERE node_id = '59'"), "7|NULL");
    assert_eq!(db.text("SELECT from_key FROM map WHERE node_id = '60'"), "NULL");
    for algo in ["approx", "simple", "range", "ffd"] {
        map(&db, &format!("'cats', 'size', 9000, '{algo}', 'docs'"));
        holds(&db, &format!("max(load) <= 9000 {loads}"));
    }
}

#[test]
fn a_heavy_node_gets_one_range_for_each_of_its_bins() {
    let db = library(2, 3, 40_000, "1");
    db.run("UPDATE docs SET parent_id = 2");
    for arguments in [problem(10_000, "{}"), problem("NULL", r#"{"bins": 4, "imbalance": 0}"#)] {
        map(&db, &arguments);
        assert_eq!(
            db.rows("SELECT from_key, to_key, leaves FROM map WHERE leaves > 0 ORDER BY ordinality"),
            ["NULL|10001|10000", "10001|20001|10000", "20001|30001|10000", "30001|NULL|10000"]
        );
    }
}

#[test]
fn bad_calls_and_bad_rows_are_named() {
    let db = library(3, 5, 50, "10");
    let call = |options: &str| format!("sbp_bin_map({})", problem(100, options));
    db.refuses("sbp_bin_map('cats', 'weight', 10)", INVALID_PARAMETER_VALUE).names("leaf_table");
    db.refuses("sbp_bin_map('cats', 'size', 10, 'current', 'docs')", FEATURE_NOT_SUPPORTED);
    db.refuses(&call(r#"{"tidy": 1}"#), FEATURE_NOT_SUPPORTED);
    db.refuses(&call(r#"{"bins": 4}"#), PROGRAM_LIMIT_EXCEEDED).names("100 more");
    db.refuses(&call(r#"{"bins": 51}"#), INVALID_PARAMETER_VALUE).names("at most 50");
    db.refuses(&call(r#"{"pin": {"77": 1}}"#), INVALID_PARAMETER_VALUE).names("77");
    for (row, code, named) in [
        ("99, 1, 101", PROGRAM_LIMIT_EXCEEDED, "99 (weight 101)"),
        ("99, 1, -1", NUMERIC_VALUE_OUT_OF_RANGE, "Rows: 99"),
        ("99, 77, 1", FOREIGN_KEY_VIOLATION, "77"),
        ("NULL, 1, 100", NOT_NULL_VIOLATION, "null key"),
        ("99, 1, 60), (99, 1, 60", UNIQUE_VIOLATION, "99"),
    ] {
        db.run(&format!("BEGIN; INSERT INTO docs VALUES ({row})"));
        db.refuses(&call("{}"), code).names(named);
        db.run("ROLLBACK");
    }
}
