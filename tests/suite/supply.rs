//! A fixed set of bins: the options `bins`, `imbalance` and `capacities`.

use sbp_tests::sqlstate::*;
use sbp_tests::{Db, Tree};

use crate::placed::{database_of, holds, packing, place, problem, report};
use crate::{SMALL_PACKING, SMALL_TREE, tree_of};

#[test]
fn bins_are_even_within_the_imbalance() {
    let db = database_of(&Tree::random(1, 500, 9));
    for (bins, imbalance, option) in
        [(1, 0.03, ""), (7, 0.03, ""), (7, 0.0, r#", "imbalance": 0"#), (12, 0.5, r#", "imbalance": 0.5"#)]
    {
        let arguments = problem("NULL", &format!(r#"{{"bins": {bins}{option}}}"#));
        place(&db, &arguments);
        let limit = db.text(&format!(
            "SELECT greatest(ceil(avg(load)), floor(avg(load) * (1 + {imbalance}))) FROM loads"
        ));
        holds(
            &db,
            &format!("count(*) = {bins} AND max(bin_id) = {bins} AND max(load) <= {limit} FROM loads"),
        );
        assert_eq!(report(&db, &arguments, "capacity bins"), format!("{limit}|{bins}"));
    }
}

#[test]
fn more_imbalance_keeps_more_together() {
    let db = tree_of("(1, NULL, NULL), (2, 1, NULL), (3, 1, 4), (4, 2, 1), (5, 2, 5)");
    assert_eq!(db.bins(&packing("NULL", r#"{"bins": 2}"#)), "3:1 4:1 5:2");
    assert_eq!(db.bins(&packing("NULL", r#"{"bins": 2, "imbalance": 0.2}"#)), "3:2 4:1 5:1");
}

#[test]
fn no_bin_is_empty_however_large_the_capacity() {
    let db = database_of(&Tree::two_levels(5, &[1, 0, 2, 3]));
    for bins in [1, 5, 13, 20] {
        place(&db, &problem(1000, &format!(r#"{{"bins": {bins}}}"#)));
        holds(&db, &format!("count(*) = {bins} AND max(bin_id) = {bins} FROM loads"));
        holds(&db, &format!("sum(dispersal) = {bins} + greatest(5, {bins}) FROM nodes"));
    }
}

#[test]
fn few_bins_split_what_open_bins_keep_whole() {
    let db = database_of(&Tree::two_levels(5, &[1; 4]));
    place(&db, &problem(5, r#"{"bins": 4}"#));
    assert_eq!(db.rows("SELECT load FROM loads"), ["5"; 4]);
    assert_eq!(db.int("SELECT sum(dispersal) FROM nodes"), 12);
}

#[test]
fn weightless_leaves_are_spread_too() {
    let db = database_of(&Tree::two_levels(4, &[0; 5]));
    place(&db, &problem("NULL", r#"{"bins": 4}"#));
    assert_eq!(db.text("SELECT (SELECT count(*) FROM loads), sum(dispersal) FROM nodes"), "4|8");
}

#[test]
fn fill_gives_way_to_a_fixed_set_of_bins() {
    let db = database_of(&Tree::flat(&[1; 36]));
    place(&db, &problem(20, r#"{"bins": 4, "fill": 0.5}"#));
    holds(&db, "count(*) = 4 AND max(load) <= 10 FROM loads");
    place(&db, &problem(20, r#"{"bins": 2, "fill": 0.5}"#));
    holds(&db, "count(*) = 2 AND max(load) <= 20 FROM loads");
}

#[test]
fn each_bin_has_its_own_capacity() {
    let db = database_of(&Tree::random(2, 300, 9));
    let total = db.int("SELECT sum(weight) FROM t");
    let capacities = [total / 10, total / 2, 9, total / 4, total / 6];
    place(&db, &problem("NULL", &format!(r#"{{"capacities": {capacities:?}}}"#)));
    holds(&db, &format!("bool_and(load <= coalesce((ARRAY{capacities:?})[bin_id], -1)) FROM loads"));
}

#[test]
fn listed_bins_keep_their_numbers_and_may_stay_empty() {
    let db = Db::with(SMALL_TREE);
    let options = r#"{"capacities": [2, 20.5, 2]}"#;
    assert_eq!(db.bins(&packing("NULL", options)), "4:2 5:2 6:2 7:2");
    let keys = "capacity bins min_bins bin_ids bin_loads";
    assert_eq!(report(&db, &problem("NULL", options), keys), "20.5|1|1|[2]|[20]");
    assert_eq!(db.bins(&packing("NULL", r#"{"capacities": [3, 7, 4, 6]}"#)), "4:4 5:2 6:3 7:1");
}

#[test]
fn an_oversize_leaf_takes_one_of_the_bins() {
    let db = database_of(&Tree::flat(&[50, 5, 5]));
    db.refuses(&packing("NULL", r#"{"bins": 2}"#), PROGRAM_LIMIT_EXCEEDED)
        .names("2 (weight 50)")
        .hints("impossible");
    for capacity in ["NULL", "10"] {
        assert_eq!(db.bins(&packing(capacity, r#"{"bins": 2, "oversize": "isolate"}"#)), "2:1 3:2 4:2");
    }
}

#[test]
fn too_little_room_is_impossible_and_says_by_how_much() {
    let db = Db::with(SMALL_TREE);
    for call in [packing(8, r#"{"bins": 2}"#), packing("NULL", r#"{"capacities": [9, 7]}"#)] {
        db.refuses(&call, PROGRAM_LIMIT_EXCEEDED).names("impossible").names("4 more");
    }
}

#[test]
fn room_that_cannot_be_used_is_impossible() {
    let db = database_of(&Tree::flat(&[6; 20]));
    db.refuses(&packing(10, r#"{"bins": 15}"#), PROGRAM_LIMIT_EXCEEDED).names("impossible").names("20 bins");
    Tree::flat(&[5, 5, 2]).load(&db, "t");
    db.refuses(&packing("NULL", r#"{"capacities": [8, 4]}"#), PROGRAM_LIMIT_EXCEEDED).names("impossible");
}

#[test]
fn a_failure_without_a_proof_is_only_not_found() {
    // Both bins would have to hold 1001, and no subset of these leaves has that sum.
    let db = database_of(&Tree::flat(&[vec![100; 19], vec![50, 49, 3]].concat()));
    let failure = db.refuses(&packing(1001, r#"{"bins": 2}"#), PROGRAM_LIMIT_EXCEEDED);
    let failure = failure.names("not found").hints("thorough");
    assert!(!failure.error.message().contains("impossible"));
}

#[test]
fn more_bins_than_leaves_is_impossible() {
    let db = Db::with(SMALL_TREE);
    for bins in [5, i32::MAX] {
        let call = packing(10, &format!(r#"{{"bins": {bins}}}"#));
        db.refuses(&call, INVALID_PARAMETER_VALUE).names("impossible").names("at most 4");
    }
}

#[test]
fn two_ways_to_size_the_bins_are_refused() {
    let db = Db::with(SMALL_TREE);
    assert_eq!(db.bins(&packing(10, r#"{"bins": 2}"#)), SMALL_PACKING);
    for (capacity, options, named) in [
        ("10", r#"{"capacities": [10, 10]}"#, "capacities"),
        ("NULL", r#"{"capacities": [10, 10], "bins": 2}"#, "capacities"),
        ("10", r#"{"bins": 2, "imbalance": 0.1}"#, "imbalance"),
        ("10", r#"{"imbalance": 0.1}"#, "imbalance"),
        ("NULL", r#"{"bins": 2, "fill": 0.9}"#, "fill"),
    ] {
        db.refuses(&packing(capacity, options), INVALID_PARAMETER_VALUE).names(named);
    }
}

#[test]
fn an_empty_table_gives_no_rows() {
    let db = database_of(&Tree::default());
    for options in [r#"{"bins": 3}"#, r#"{"capacities": [1, 2]}"#] {
        assert_eq!(db.bins(&packing("NULL", options)), "");
    }
}

#[test]
fn rounding_never_proves_a_packing_impossible() {
    let third = format!("0.{}", "3".repeat(30));
    let db = crate::tree_of(&format!("(1, NULL, {third}), (2, NULL, {third}), (3, NULL, {third})"));
    if let Err(error) =
        db.try_rows(r#"SELECT FROM sbp_partition('t', 'weight', 1, options => '{"bins": 1}')"#)
    {
        let error = error.as_db_error().expect("a live server");
        assert!(
            error.message().contains("not found") && !error.to_string().contains("impossible"),
            "{error}"
        );
    }
}

#[test]
fn the_mean_is_rounded_up_to_a_load_that_the_weights_can_make() {
    let db = Db::with("CREATE TABLE t AS SELECT generate_series(1, 31) id, NULL::int parent_id, 5 weight");
    let report = db.text(
        r#"SELECT r->'capacity', r->'bins' FROM sbp_report('t', 'weight', options => '{"bins": 3}') r"#,
    );
    assert_eq!(report, "55|3");
}
