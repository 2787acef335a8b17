//! Plans that are complete and final, waste no move, and spread what is new.

use super::*;

#[test]
fn a_small_leaf_stays_when_a_large_one_must_go_anyway() {
    let db = with_rows("(2, 1, 600, 1), (3, 1, 395, 1), (4, 1, 7, 1), (5, 1, 20, 2)");
    assert_eq!(mend_within(&db, &call("1000", r#""fill": 0.85"#), "1000"), 395);
}

#[test]
fn no_receiver_passes_fill_to_bring_another_bin_nearer_to_it() {
    let db = with_rows("(2, 1, 9, 1), (3, 1, 1, 1), (4, 1, 3, 1), (5, 1, 6, 2)");
    assert_eq!(mend(&db, r#""bins": 2, "fill": 0.8"#), 3);
}

#[test]
fn a_large_newcomer_opens_a_bin_and_evicts_nothing() {
    let db = placed(&[(50, 1), (50, 2)]);
    db.run("INSERT INTO t VALUES (1500, 10, 55, NULL), (1501, 10, 1, NULL)");
    assert_eq!(mend_within(&db, &call("60", r#""fill": 0.85, "make_room": true"#), "60"), 0);
    assert_eq!(loads(&db), "1:51 2:50 3:55");
}

#[test]
fn an_overfull_bin_gives_up_its_new_leaves_first() {
    let db = placed(&[(11, 1)]);
    db.run("INSERT INTO t SELECT generate_series(1500, 1504), 10, 1");
    assert_eq!(mend(&db, ""), 1);
}

#[test]
fn weightless_newcomers_are_spread_over_the_nearest_bins() {
    for (capacity, options) in [("NULL", r#""bins": 3"#), ("6000", "")] {
        let db = with_rows("(2, 1, NULL, NULL), (3, 2, 5000, 1), (4, 2, 5040, 2), (5, 1, 4990, 3)");
        db.run("INSERT INTO t SELECT generate_series(100, 159), 2, 0");
        assert_eq!(mend_within(&db, &call(capacity, options), "6000"), 0);
        assert_eq!(db.rows("SELECT to_bin, count(*) FROM moves GROUP BY 1 ORDER BY 1"), ["1|30", "2|30"]);
    }
}

#[test]
fn weightless_subtrees_stay_whole_and_take_turns_from_call_to_call() {
    let db = placed(&[(5, 1), (5, 2), (5, 3)]);
    for node in 101..=106 {
        db.run(&format!(
            "INSERT INTO t VALUES ({node}, 1, NULL), ({node}01, {node}, 0), ({node}02, {node}, 0)"
        ));
        assert_eq!(mend(&db, ""), 0);
        assert!(!bins_of(&db, node).contains(' '));
    }
    assert_eq!(db.rows("SELECT count(*) FROM t WHERE weight = 0 GROUP BY bin_id"), ["4"; 3]);
}

#[test]
fn newcomers_even_out_bins_that_have_no_capacity() {
    let db = with_rows("(2, 1, 100, 1), (3, 1, 90, 2), (4, 1, 110, 3)");
    db.run("INSERT INTO t SELECT generate_series(100, 159), 1, 1");
    assert_eq!(mend_within(&db, &call("NULL", r#""bins": 3, "imbalance": 0.5"#), "180"), 0);
    assert_eq!(loads(&db), "1:120 2:120 3:120");
}

#[test]
fn an_added_bin_rises_to_the_mean_where_that_costs_nothing() {
    let db = placed(&[]);
    db.run("INSERT INTO t SELECT i + 10, 1, 1, i % 4 + 1 FROM generate_series(1, 400) i");
    assert_eq!(mend_within(&db, &call("NULL", r#""bins": 5, "imbalance": 0.3"#), "104"), 80);
    assert_eq!(loads(&db), "1:80 2:80 3:80 4:80 5:80");
}

#[test]
fn an_added_bin_takes_newcomers_before_placed_leaves() {
    let db = with_rows(
        "(2, 1, 10, 1), (3, 1, 10, 1), (4, 1, 10, 2), (5, 1, 10, 2), (6, 1, 10, NULL), (7, 1, 10, NULL)",
    );
    assert_eq!(mend_within(&db, &call("100", r#""bins": 3"#), "100"), 0);
    assert_eq!(loads(&db), "1:20 2:20 3:20");
}

#[test]
fn one_call_isolates_a_subtree_among_bins_that_are_two_thirds_full() {
    let db = with_rows(
        "(2, 1, NULL, NULL), (21, 2, 50, 3), (22, 2, 30, 2), (23, 2, 10, 2), (5, 1, 20, 2), (6, 1, 50, 3), (7, \
         1, 40, 2)",
    );
    assert_eq!(mend_within(&db, &call("100", r#""bins": 3, "isolate": [2]"#), "100"), 90);
    assert!(!bins_of(&db, 2).contains(' '));
}

#[test]
fn a_bin_that_is_within_its_capacity_makes_way_when_nothing_else_helps() {
    let db = with_rows("(2, 1, 6, 1), (3, 1, 6, 1), (4, 1, 3, 2), (5, 1, 3, 2), (6, 1, 7, 3)");
    assert_eq!(mend(&db, r#""bins": 3"#), 9);
}

#[test]
fn a_budget_that_can_end_every_overload_does() {
    let db = placed(&[(11, 1), (11, 2)]);
    assert_eq!(mend(&db, r#""fill": 0.8, "max_moved": 3"#), 2);
}

#[test]
fn a_second_call_is_empty_after_a_notice_too() {
    let db = placed(&[(10, 1), (10, 2), (12, 3), (1, 4)]);
    let call = call("10", r#""bins": 4, "pin": {"10": 2, "20": 1}"#);
    assert_eq!(apply_to(&db, "t", &call, "10").len(), 1);
    assert_eq!(loads(&db), "1:10 2:10 3:10 4:3");
    assert_eq!(db.int(&format!("SELECT count(*) FROM {call}")), 0);
}
