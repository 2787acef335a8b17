//! The right answers on the shapes that `make bench` times at full size, and on huge weights.

use sbp_tests::sqlstate::*;
use sbp_tests::{ALGORITHMS, Db, Hostile};

use crate::tree_of;

const ROWS: i64 = 50_000;

fn check(shape: Hostile) {
    let (db, capacity, optimum) = (Db::with(""), Hostile::CAPACITY, shape.optimum(ROWS));
    shape.load(&db, ROWS);
    assert_eq!(db.int("SELECT sbp_dispersal(id, parent_id, bin_id) FROM t"), optimum);
    for algo in ALGORITHMS.into_iter().chain(["smart_simple", "current"]) {
        assert_eq!(db.dispersal("t", capacity, algo), optimum, "{algo}");
        let report = db.text(&format!(
            "SELECT r->'dispersal', r->'overfull', r->'optimal' FROM sbp_report('t', 'weight', {capacity}, '{algo}') r"
        ));
        assert_eq!(report, format!("{optimum}|0|true"), "{algo}");
    }
}

#[test]
fn a_chain() {
    check(Hostile::Chain);
}

#[test]
fn a_star() {
    check(Hostile::Star);
}

#[test]
fn a_comb() {
    check(Hostile::Comb);
}

#[test]
fn all_weights_zero() {
    check(Hostile::Weightless);
}

#[test]
fn integer_weights_past_2_to_the_63_are_refused() {
    let db = Db::with("CREATE TABLE t (id int, parent_id int, weight bigint)");
    // Five of them pass 2^64 as well, where an unsigned sum would wrap to a small one.
    for leaves in [2, 5] {
        db.run(&format!(
            "TRUNCATE t; INSERT INTO t SELECT generate_series(1, {leaves}), NULL, 1::bigint << 62"
        ));
        for algo in ALGORITHMS {
            for function in ["sbp_partition", "sbp_report"] {
                db.refuses(&format!("{function}('t', 'weight', 5e18, '{algo}')"), NUMERIC_VALUE_OUT_OF_RANGE);
            }
        }
    }
}

#[test]
fn numeric_weights_past_2_to_the_63_are_packed() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 6e30), (3, 1, 4e30), (4, 1, 7e30), (5, 1, 3e30)");
    for algo in ALGORITHMS {
        assert_eq!(
            db.bins(&format!("sbp_partition('t', 'weight', 1e31, '{algo}')")),
            "2:1 3:1 4:2 5:2",
            "{algo}"
        );
    }
}
