//! Keys, tables, weights and options, as `sbp_rebalance` takes them.

use sbp_tests::sqlstate::*;

use super::*;

/// One move mends this at capacity 10: leaf 2000, to bin 2.
fn one_over() -> Db {
    placed(&[(10, 1), (1, 1), (4, 2)])
}

#[test]
fn keys_of_other_types_need_the_as_form() {
    for key in ["uuid", "text"] {
        let db = one_over();
        db.run(&format!(
            "ALTER TABLE t ALTER id TYPE {key} USING md5(id::text)::{key},
                           ALTER parent_id TYPE {key} USING md5(parent_id::text)::{key}"
        ));
        db.refuses(&call("10", ""), DATATYPE_MISMATCH).hints(&format!("sbp_rebalance_as(NULL::{key}"));
        assert_eq!(mend_within(&db, &format!("sbp_rebalance_as(NULL::{key}, 't', 'weight', 10)"), "10"), 1);
        assert_eq!(db.text(&format!("SELECT leaf_id = md5('2000')::{key}, to_bin FROM moves")), "t|2");
    }
}

#[test]
fn the_leaves_may_be_in_a_second_table() {
    let db = one_over();
    db.run(
        "CREATE TABLE documents AS SELECT * FROM t WHERE weight > 0;
         INSERT INTO documents VALUES (10, 30, 2, -1);
         CREATE TABLE categories AS SELECT id, parent_id FROM t WHERE weight IS NULL",
    );
    apply_to(&db, "documents", "sbp_rebalance('categories', 'weight', 10, leaf_table => 'documents')", "10");
    assert_eq!(db.rows("SELECT leaf_id, from_bin, to_bin FROM moves"), ["2000|1|2", "10|-1|2"]);
}

#[test]
fn decimal_weights_and_budgets_are_exact() {
    let db = placed(&[(3, 1), (2, 1), (1, 2)]);
    db.run("UPDATE t SET weight = weight / 10");
    for (budget, moved, notices) in [("0.19", "0.1", 1), ("0.1", "0.1", 0)] {
        let call = call("0.3", &format!(r#""max_moved": {budget}"#));
        assert_eq!(apply_to(&db, "t", &call, "0.3").len(), notices);
        assert_eq!(db.text("SELECT trim_scale(sum(weight)) FROM moves"), moved);
    }
}

#[test]
fn without_a_weight_column_every_leaf_weighs_one() {
    assert_eq!(one_over().rows("SELECT * FROM sbp_rebalance('t', NULL, 10)"), ["2000|1|2|1"]);
}

#[test]
fn it_runs_in_a_read_only_transaction() {
    let db = one_over();
    db.run("BEGIN READ ONLY");
    assert_eq!(db.rows(&format!("SELECT * FROM {}", call("10", ""))), ["2000|1|2|1"]);
}

#[test]
fn bin_col_names_the_placement() {
    let db = one_over();
    db.run("ALTER TABLE t RENAME bin_id TO shard");
    db.refuses(&call("10", ""), UNDEFINED_COLUMN).hints("bin_col");
    assert_eq!(db.rows(&format!("SELECT * FROM {}", call("10", r#""bin_col": "shard""#))), ["2000|1|2|1"]);
}

#[test]
fn bins_may_have_any_number_from_zero_up() {
    let db = placed(&[(10, i32::MAX), (2, i32::MAX), (8, 0)]);
    assert_eq!(mend(&db, ""), 2);
    assert_eq!(loads(&db), "0:10 2147483647:10");
}

#[test]
fn an_empty_table_gives_no_moves() {
    let db = placed(&[]);
    db.run("TRUNCATE t");
    assert_eq!(mend(&db, r#""drain": [1], "tidy": 5"#), 0);
}

#[test]
fn bad_options_are_refused() {
    let db = one_over();
    for (option, values) in [
        ("drain", ["[-1]", "[1.5]", r#"["one"]"#, "[3000000000]"]),
        ("max_moved", ["-1", r#""lots""#, "[1]", "true"]),
        ("tidy", ["-1", r#""lots""#, "[1]", "true"]),
    ] {
        for value in values {
            db.refuses(&call("10", &format!(r#""{option}": {value}"#)), INVALID_PARAMETER_VALUE)
                .names(option);
        }
    }
    db.refuses(&call("10", r#""tidey": 1"#), INVALID_PARAMETER_VALUE).names("tidey");
    db.refuses(&call("NULL", r#""bins": 2, "drain": [1, 2]"#), PROGRAM_LIMIT_EXCEEDED);
    db.refuses("sbp_rebalance('t', 'weight', 10, 'current')", FEATURE_NOT_SUPPORTED);
    db.refuses(r#"sbp_rebalance('t', 'weight', 10, 'ffd', options => '{"tidy": 1}')"#, FEATURE_NOT_SUPPORTED);
    db.refuses(&crate::pack_with(r#"{"drain": [1]}"#), FEATURE_NOT_SUPPORTED).hints("sbp_rebalance");
}

#[test]
fn budgets_beyond_any_weight_are_no_limit() {
    assert_eq!(mend(&one_over(), r#""max_moved": 1e40, "tidy": 1e40"#), 1);
}
