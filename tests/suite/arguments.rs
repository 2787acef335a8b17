//! Arguments and options that make no sense are errors, never ignored.

use sbp_tests::Db;
use sbp_tests::sqlstate::*;

use crate::{SMALL_PACKING, SMALL_TREE, pack_with};

#[test]
fn arguments_can_be_named() {
    let db = Db::with(SMALL_TREE);
    let arguments = "parent_table => 't', weight_col => 'weight', capacity => 10, algo => 'auto',
                     leaf_table => NULL, options => '{}'";
    assert_eq!(db.bins(&format!("sbp_partition({arguments})")), SMALL_PACKING);
    assert_eq!(db.bins(&format!("sbp_partition_as(id_type => NULL::int, {arguments})")), SMALL_PACKING);
}

#[test]
fn a_call_works_in_the_select_list_and_laterally() {
    let db = Db::with(SMALL_TREE);
    assert_eq!(db.rows("SELECT sbp_partition('t', 'weight', 10)").len(), 4);
    let bins = db.rows(
        "SELECT max(bin_id) FROM unnest(ARRAY[10, 20]) c, sbp_partition('t', 'weight', c) GROUP BY c ORDER BY c",
    );
    assert_eq!(bins, ["2", "1"]);
}

#[test]
fn the_table_is_required() {
    Db::with("").refuses("sbp_partition(NULL, 'weight', 10)", INVALID_PARAMETER_VALUE);
}

#[test]
fn the_capacity_must_be_positive_and_finite() {
    let db = Db::with(SMALL_TREE);
    for capacity in ["NULL", "0", "-1", "'NaN'", "'Infinity'"] {
        db.refuses(&format!("sbp_partition('t', 'weight', {capacity})"), INVALID_PARAMETER_VALUE);
    }
}

#[test]
fn the_capacity_may_be_fractional_or_huge() {
    let db = Db::with(SMALL_TREE);
    assert_eq!(db.bins("sbp_partition('t', 'weight', 10.9)"), SMALL_PACKING);
    assert_eq!(db.bins("sbp_partition('t', 'weight', 1e60)"), "4:1 5:1 6:1 7:1");
}

#[test]
fn an_unknown_algorithm_is_named() {
    let db = Db::with(SMALL_TREE);
    db.refuses("sbp_partition('t', 'weight', 10, 'magic')", INVALID_PARAMETER_VALUE).names("magic");
}

#[test]
fn an_unknown_option_is_named() {
    let db = Db::with(SMALL_TREE);
    db.refuses(&pack_with(r#"{"colour": 1}"#), INVALID_PARAMETER_VALUE).names("colour");
}

#[test]
fn options_must_be_an_object() {
    let db = Db::with(SMALL_TREE);
    for options in ["[]", "3", r#""fill""#] {
        db.refuses(&pack_with(options), INVALID_PARAMETER_VALUE);
    }
}

#[test]
fn a_bad_value_names_its_option() {
    let db = Db::with(SMALL_TREE);
    for (option, value) in [
        ("fill", "0"),
        ("fill", "1.5"),
        ("fill", "-1"),
        ("fill", r#""half""#),
        ("orphans", r#""adopt""#),
        ("oversize", "true"),
        ("inner_weights", "[]"),
        ("id_col", "1"),
        ("effort", r#""heroic""#),
        ("bins", "0"),
        ("bins", "2.5"),
        ("bins", "3000000000"),
        ("imbalance", "-0.1"),
        ("capacities", "[]"),
        ("capacities", "[10, 0]"),
        ("capacities", "10"),
        ("cost_col", "1"),
        ("label_col", "true"),
        ("keep_together", "[null]"),
        ("isolate", "[[2]]"),
        ("pin", "[2]"),
        ("pin", r#"{"2": 0}"#),
    ] {
        db.refuses(&pack_with(&format!(r#"{{"{option}": {value}}}"#)), INVALID_PARAMETER_VALUE).names(option);
    }
}

#[test]
fn leaf_options_need_a_leaf_table() {
    let db = Db::with(SMALL_TREE);
    db.refuses(&pack_with(r#"{"leaf_id_col": "id"}"#), FEATURE_NOT_SUPPORTED).names("leaf_id_col");
}
