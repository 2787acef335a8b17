//! Weights by column, by count and by stored size.

use sbp_tests::sqlstate::*;
use sbp_tests::{ALGORITHMS, Db};

use crate::{PACK, SMALL_PACKING, SMALL_TREE, tree_of};

#[test]
fn every_numeric_type_is_a_weight() {
    let db = Db::with(&format!(
        "{SMALL_TREE} CREATE DOMAIN bytes AS bigint; CREATE DOMAIN price AS numeric(8, 2)"
    ));
    for kind in
        ["smallint", "bigint", "numeric", "numeric(6, 3)", "real", "double precision", "bytes", "price"]
    {
        db.run(&format!("ALTER TABLE t ALTER weight TYPE {kind}"));
        assert_eq!(db.bins(PACK), SMALL_PACKING, "{kind}");
    }
}

#[test]
fn without_a_column_every_leaf_weighs_one() {
    let db = Db::with(SMALL_TREE);
    assert_eq!(db.bins("sbp_partition('t', NULL, 2)"), SMALL_PACKING);
    assert_eq!(db.notices("SELECT FROM sbp_partition('t', NULL, 2)"), [""; 0]);
}

#[test]
fn decimals_add_exactly() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 0.1), (3, 1, 0.2)");
    for kind in ["numeric", "float8", "float4"] {
        db.run(&format!("ALTER TABLE t ALTER weight TYPE {kind}"));
        assert_eq!(db.bins("sbp_partition('t', 'weight', 0.3)"), "2:1 3:1", "{kind}");
        assert_eq!(db.bins("sbp_partition('t', 'weight', 0.29999)"), "2:1 3:2", "{kind}");
    }
}

#[test]
fn rounding_never_overfills_a_bin() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 5), (3, 1, 5.000000000000000000000000000000000000000001)");
    assert_eq!(db.bins(PACK), "2:1 3:2");
    db.run("UPDATE t SET weight = CASE id WHEN 2 THEN 10 WHEN 3 THEN 1e-60 END");
    assert_eq!(db.bins(PACK), "2:1 3:2");
}

#[test]
fn a_leaf_that_equals_the_capacity_fits_however_long_its_digits() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 1 / 3.000000000000000000000000000000), (3, 1, 0.25)");
    assert_eq!(db.bins("sbp_partition('t', 'weight', (SELECT max(weight) FROM t))"), "2:1 3:2");
}

#[test]
fn very_large_and_very_small_floats_pack() {
    let db = Db::with("CREATE TABLE t (id int, parent_id int, weight float8)");
    for exponent in [-200, 200] {
        db.run(&format!(
            "TRUNCATE t; INSERT INTO t SELECT i, NULL, 4e{exponent} FROM generate_series(1, 3) i"
        ));
        assert_eq!(db.bins(&format!("sbp_partition('t', 'weight', 9e{exponent}, 'simple')")), "1:1 2:1 3:2");
    }
}

#[test]
fn zero_is_fine() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 0), (3, 1, 0)");
    for algo in ALGORITHMS.into_iter().chain(["smart_simple"]) {
        assert_eq!(db.bins(&format!("sbp_partition('t', 'weight', 10, '{algo}')")), "2:1 3:1", "{algo}");
    }
}

#[test]
fn null_weights_are_zero_with_one_notice_that_counts_them() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 10)");
    db.run("INSERT INTO t SELECT i, 1 FROM generate_series(101, 137) i");
    assert_eq!(db.text(&format!("SELECT count(*), max(bin_id) FROM {PACK}")), "38|1");
    let notices = db.notices(&format!("SELECT FROM {PACK}"));
    assert!(notices.len() == 1 && notices[0].contains("37"), "{notices:?}");
}

#[test]
fn a_star_is_the_stored_size_without_the_bin_column() {
    // A header of 24 bytes and three integers.
    let db = Db::with(&format!("{SMALL_TREE} ALTER TABLE t ADD bin_id int DEFAULT 1"));
    assert_eq!(db.bins("sbp_partition('t', '*', 72)"), SMALL_PACKING);
    assert_eq!(db.bins("sbp_partition('t', '*', 71)"), "4:1 5:3 6:2 7:4");
}

#[test]
fn a_star_counts_toast_as_stored() {
    let db = Db::with(
        "CREATE TABLE t (id int, parent_id int, body text);
         INSERT INTO t VALUES (1, NULL, repeat('x', 100000));
         ALTER TABLE t ALTER body SET STORAGE EXTERNAL",
    );
    assert_eq!(db.bins("sbp_partition('t', '*', 5000)"), "1:1");
    db.run("INSERT INTO t VALUES (77, NULL, repeat('x', 100000))");
    db.refuses("sbp_partition('t', '*', 100000)", PROGRAM_LIMIT_EXCEEDED).names("77");
    assert_eq!(db.bins("sbp_partition('t', '*', 100100)"), "1:1 77:2");
}
