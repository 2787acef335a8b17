//! The option `cost_col`: how much each node's dispersal counts.

use sbp_tests::sqlstate::*;
use sbp_tests::{Db, Tree};

use crate::placed::{database_of, holds, place, problem, report};
use crate::{SMALL_TREE, pack_with};

const COSTS: &str = r#"{"cost_col": "cost"}"#;

#[test]
fn the_cheapest_node_is_the_one_that_is_split() {
    // Three nodes of 4 go in two bins of 6 only if one is split.
    let db = database_of(&Tree::two_levels(3, &[1; 4]));
    db.run("ALTER TABLE t ADD cost float8");
    for cheap in ["2", "7", "12"] {
        db.run(&format!("UPDATE t SET cost = CASE id WHEN {cheap} THEN 0.25 ELSE 10 END"));
        place(&db, &problem(6, COSTS));
        assert_eq!(db.rows("SELECT node FROM nodes WHERE dispersal > 1 ORDER BY 1"), ["1", cheap]);
        assert_eq!(report(&db, &problem(6, COSTS), "dispersal").parse(), Ok(40.5));
    }
}

#[test]
fn range_cuts_where_it_is_cheap() {
    let db = database_of(&Tree::two_levels(3, &[1; 4]));
    db.run("ALTER TABLE t ADD cost int");
    for (root, middle, bins) in [(10, 1, 2), (1, 10, 3)] {
        db.run(&format!("UPDATE t SET cost = CASE id WHEN 1 THEN {root} WHEN 7 THEN {middle} END"));
        place(&db, &format!("'t', 'weight', 6, 'range', options => '{COSTS}'"));
        assert_eq!(db.int("SELECT count(*) FROM loads"), bins);
    }
}

#[test]
fn the_report_weighs_every_algorithm_and_a_null_cost_is_one() {
    let db = database_of(&Tree::random(5, 120, 9));
    db.run("ALTER TABLE t ADD cost numeric; UPDATE t SET cost = nullif(id % 7, 3) / 4.0");
    let weighted =
        |term: &str| format!("(SELECT sum(coalesce(cost, 1) * {term}) FROM nodes LEFT JOIN t ON id = node)");
    for (algo, packed_with) in [("auto", COSTS), ("range", COSTS), ("approx", "{}"), ("ffd", "{}")] {
        place(&db, &format!("'t', 'weight', 40, '{algo}', options => '{packed_with}'"));
        let (total, simple) = (weighted("dispersal"), weighted("greatest(1, ceil(nodes.weight / 40))"));
        let hashed = weighted("n * (1 - (1 - 1.0 / n) ^ leaves)");
        holds(
            &db,
            &format!(
                "(r->'dispersal')::numeric = {total} AND (r->'lower_bound')::numeric BETWEEN {simple} AND {total}
                 AND abs((r->'hash_dispersal')::numeric - {hashed}) < 0.01
                 FROM sbp_report('t', 'weight', 40, '{algo}', options => '{COSTS}') r,
                      (SELECT count(*) FROM loads) l (n)"
            ),
        );
    }
}

#[test]
fn costs_may_all_be_zero() {
    let db = database_of(&Tree::two_levels(5, &[1; 4]));
    db.run("ALTER TABLE t ADD cost int DEFAULT 0");
    assert_eq!(report(&db, &problem(5, COSTS), "dispersal optimal overfull"), "0|true|0");
}

#[test]
fn with_two_tables_the_column_is_the_trees() {
    let db = Db::with(
        "CREATE TABLE t (id int, parent_id int, cost int); INSERT INTO t VALUES (2, 1, 100), (1, NULL, 10);
         CREATE TABLE docs (id int, parent_id int, cost int); INSERT INTO docs VALUES (1, 2, 7), (2, 1, 7)",
    );
    assert_eq!(report(&db, &format!("'t', NULL, 1, 'auto', 'docs', '{COSTS}'"), "dispersal"), "120");
}

#[test]
fn a_bad_cost_names_its_row() {
    let db = Db::with(&format!("{SMALL_TREE} ALTER TABLE t ADD cost float8, ADD name text"));
    for (cost, word) in [("-1", "negative"), ("NaN", "NaN"), ("Infinity", "infinite")] {
        db.run(&format!("UPDATE t SET cost = '{cost}' WHERE id = 3"));
        db.refuses(&pack_with(COSTS), NUMERIC_VALUE_OUT_OF_RANGE).names(word).names("Rows: 3");
    }
    db.refuses(&pack_with(r#"{"cost_col": "name"}"#), DATATYPE_MISMATCH).names("name");
}
