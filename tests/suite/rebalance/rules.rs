//! The options that `sbp_rebalance` shares with `sbp_partition`.

use sbp_tests::sqlstate::*;

use super::*;

#[test]
fn each_bin_has_its_own_capacity() {
    let db = placed(&[(4, 1), (6, 1), (6, 2), (2, 3)]);
    let call = call("NULL", r#""capacities": [5, 20, 2], "fill": 0.8"#);
    assert_eq!(mend_within(&db, &call, "(ARRAY[5, 20, 2])[bin]"), 6);
    assert_eq!(loads(&db), "1:4 2:12 3:2");
}

#[test]
fn a_bin_that_capacities_does_not_list_is_emptied() {
    let db = placed(&[(4, 1), (6, 3)]);
    assert_eq!(mend_within(&db, &call("NULL", r#""capacities": [5, 8]"#), "(ARRAY[5, 8])[bin]"), 6);
    assert_eq!(loads(&db), "1:4 2:6");
}

#[test]
fn a_pinned_subtree_goes_to_its_bin_and_stays() {
    let db = placed(&[(8, 1), (4, 1), (2, 2)]);
    db.run("INSERT INTO t VALUES (3500, 30, 1, NULL)");
    mend(&db, r#""pin": {"20": 1, "30": 7}"#);
    assert_eq!([bins_of(&db, 20), bins_of(&db, 30)], ["1", "7"]);
    db.refuses(&call("10", r#""pin": {"30": 7}, "drain": [7]"#), INVALID_PARAMETER_VALUE).names("drained");
}

#[test]
fn a_kept_subtree_is_gathered_and_never_split() {
    let db = placed(&[(6, 1), (6, 1), (5, 2)]);
    db.run("UPDATE t SET bin_id = 3 WHERE id = 3000");
    assert_eq!(mend(&db, r#""keep_together": [10, 20, 30]"#), 7);
    assert!([10, 20, 30].iter().all(|&node| !bins_of(&db, node).contains(' ')));
}

#[test]
fn an_isolated_subtree_shares_no_bin() {
    let db = placed(&[(3, 1), (2, 1), (12, 2)]);
    mend(&db, r#""isolate": [10]"#);
    let sharing =
        "SELECT count(*) FROM t a JOIN t b USING (bin_id) WHERE a.parent_id = 10 AND b.parent_id <> 10";
    assert_eq!(db.int(sharing), 0);
}

#[test]
fn the_node_that_costs_least_is_the_one_to_be_split() {
    for (dear, cheap) in [(10, 20), (20, 10)] {
        let db = placed(&[(6, 1), (6, 1)]);
        db.run(&format!("ALTER TABLE t ADD reads int DEFAULT 1; UPDATE t SET reads = 50 WHERE id = {dear}"));
        assert_eq!(mend(&db, r#""cost_col": "reads""#), 2);
        assert_eq!([bins_of(&db, dear), bins_of(&db, cheap)], ["1", "1 2"]);
    }
}

#[test]
fn an_oversize_leaf_is_refused_or_left_alone_in_a_bin() {
    let db = placed(&[(3, 1), (3, 2)]);
    db.run("INSERT INTO t VALUES (1500, 10, 25, 1), (2500, 20, 30, NULL)");
    db.refuses(&call("10", ""), PROGRAM_LIMIT_EXCEEDED).names("1500").hints("oversize");
    let capacity = "greatest(10, (SELECT max(weight) FROM moves WHERE to_bin = bin))";
    assert_eq!(mend_within(&db, &call("10", r#""oversize": "isolate""#), capacity), 3);
    assert_eq!(loads(&db), "1:25 2:6 3:30");
}

#[test]
fn the_error_says_by_how_much_the_data_does_not_fit() {
    let db = placed(&[(9, 1), (9, 2), (5, 3)]);
    for (capacity, options) in
        [("10", r#""bins": 2"#), ("10", r#""bins": 3, "drain": [1]"#), ("NULL", r#""capacities": [12, 8]"#)]
    {
        db.refuses(&call(capacity, options), PROGRAM_LIMIT_EXCEEDED).names("3 more than the bins hold");
    }
}

#[test]
fn fixed_bins_pass_fill_when_there_is_no_other_way() {
    let db = placed(&[(12, 1), (8, 2)]);
    assert_eq!(mend(&db, r#""bins": 2, "fill": 0.8"#), 2);
}

#[test]
fn a_notice_says_when_full_bins_cannot_trade() {
    let db = placed(&[(10, 1), (10, 2)]);
    let notices = apply_to(&db, "t", &call("10", r#""bins": 2, "pin": {"10": 2}"#), "10");
    assert!(notices.len() == 1 && notices[0].contains("10 leaves against pin"), "{notices:?}");
}
