//! New leaves, overfull bins, changes to the set of bins, and the two budgets.

use sbp_tests::{Db, Tree};

use super::*;

const FILL: &str = r#""fill": 0.8"#;

/// A random `t` of 600 rows, with this expression as each leaf's bin.
fn random(seed: u64, bin: &str) -> Db {
    let db = Db::with("");
    Tree::random(seed, 600, 9).load(&db, "t");
    db.run(&format!("ALTER TABLE t ADD bin_id int; UPDATE t SET bin_id = {bin} WHERE weight IS NOT NULL"));
    db
}

#[test]
fn unplaced_leaves_join_their_siblings() {
    let db = placed(&[(4, 3), (4, 7)]);
    db.run("INSERT INTO t VALUES (1500, 10, 2, NULL), (2500, 20, 1, -1), (5, 20, 0, -9)");
    assert_eq!(mend(&db, ""), 0);
    assert_eq!(
        db.rows("SELECT leaf_id, from_bin, to_bin, weight FROM moves ORDER BY 1"),
        ["5|-9|7|0", "1500|NULL|3|2", "2500|-1|7|1"]
    );
}

#[test]
fn new_leaves_grow_into_the_room_above_fill_and_push_nothing_out() {
    let db = placed(&[(8, 1), (3, 2)]);
    db.run("INSERT INTO t SELECT generate_series(1500, 1504), 10, 1");
    assert_eq!(mend(&db, FILL), 0);
    assert_eq!(loads(&db), "1:10 2:6");
}

#[test]
fn with_nothing_placed_it_is_sbp_partition() {
    let db = random(1, "nullif(-(id % 2), 0)");
    for arguments in [
        "100",
        "100, 'approx'",
        "100, 'range'",
        r#"100, options => '{"fill": 0.8}'"#,
        r#"options => '{"bins": 7}'"#,
        r#"options => '{"capacities": [900, 300, 1500]}'"#,
    ] {
        assert_eq!(
            db.rows(&format!(
                "SELECT leaf_id, to_bin FROM sbp_rebalance('t', 'weight', {arguments}) ORDER BY 1"
            )),
            db.rows(&format!("SELECT * FROM sbp_partition('t', 'weight', {arguments}) ORDER BY 1")),
            "{arguments}"
        );
    }
}

#[test]
fn an_overfull_bin_goes_back_to_fill_by_giving_up_a_whole_subtree() {
    let db = placed(&[(8, 1), (4, 1), (4, 2)]);
    assert_eq!(mend(&db, FILL), 4);
    assert_eq!((loads(&db), bins_of(&db, 20)), ("1:8 2:8".into(), "2".into()));
}

#[test]
fn bins_between_fill_and_capacity_are_left_alone() {
    assert_eq!(mend(&placed(&[(10, 1), (9, 2), (1, 3)]), FILL), 0);
}

#[test]
fn a_new_bin_opens_rather_than_a_receiver_passing_fill() {
    let db = placed(&[(8, 2), (3, 2), (8, 5), (9, 9)]);
    assert_eq!(mend(&db, FILL), 3);
    assert_eq!(loads(&db), "1:3 2:8 5:8 9:9");
}

#[test]
fn random_placements_are_mended_within_fill() {
    for seed in 0..6 {
        let db = random(seed, "(id * id / 20000)::int");
        db.run("CREATE TABLE before AS SELECT bin_id, sum(weight) AS load FROM t GROUP BY 1");
        assert!(mend_within(&db, &call("100", FILL), "100") > 0);
        let wrong = "SELECT m FROM moves m JOIN before b ON b.bin_id = from_bin
                     WHERE load <= 100 OR EXISTS (
                         SELECT FROM t WHERE bin_id IN (from_bin, to_bin) GROUP BY bin_id HAVING sum(weight) > 80)";
        assert_eq!(db.rows(wrong), [""; 0], "seed {seed}");
    }
}

#[test]
fn drained_bins_end_empty() {
    let db = placed(&[(4, 1), (4, 2), (8, 3), (7, 4)]);
    db.run("INSERT INTO t VALUES (2500, 20, 0, 2), (3500, 30, 0, NULL)");
    assert_eq!(mend(&db, r#""fill": 0.8, "drain": [2, 3, 99]"#), 12);
    assert_eq!(db.int("SELECT count(*) FROM t WHERE bin_id IN (2, 3)"), 0);
    assert_eq!(db.int("SELECT count(*) FROM moves WHERE from_bin IN (1, 4)"), 0);
}

#[test]
fn more_bins_are_used_and_the_highest_are_given_up() {
    let db = placed(&[(9, 1); 8]);
    db.run("UPDATE t SET bin_id = parent_id / 10 WHERE weight > 0");
    assert_eq!(mend_within(&db, &call("NULL", r#""bins": 9"#), "8"), 8);
    assert_eq!(loads(&db), "1:8 2:8 3:8 4:8 5:8 6:8 7:8 8:8 9:8");
    assert_eq!(mend_within(&db, &call("NULL", r#""bins": 6"#), "12"), 24);
    assert_eq!(loads(&db), "1:12 2:12 3:12 4:12 5:12 6:12");
}

#[test]
fn an_added_bin_is_used_though_none_is_overfull() {
    let db = placed(&[(4, 1), (4, 1), (5, 2)]);
    assert_eq!(mend(&db, r#""bins": 3"#), 4);
    assert_eq!(loads(&db), "1:4 2:5 3:4");
}

#[test]
fn tidy_buys_the_best_gain_for_the_weight_first() {
    let db = placed(&[(6, 1), (6, 2)]);
    db.run("UPDATE t SET bin_id = 2 WHERE id = 1000; UPDATE t SET bin_id = 1 WHERE id IN (2000, 2001)");
    assert_eq!(mend(&db, ""), 0);
    apply_to(&db, "t", &call("10", r#""tidy": 2"#), "10");
    assert_eq!(db.rows("SELECT leaf_id, to_bin FROM moves"), ["1000|1"]);
    assert_eq!(mend(&db, r#""tidy": 2"#), 2);
    assert_eq!(dispersal(&db), 4);
}

#[test]
fn tidy_frees_a_bin() {
    let db = placed(&[(6, 1), (2, 2)]);
    assert_eq!(mend(&db, r#""tidy": 100"#), 2);
    assert_eq!(loads(&db), "1:8");
}

#[test]
fn tidying_a_hashed_placement_gains_every_time_and_ends_near_auto() {
    let db = random(2, "abs(hashint8(id) % 8) + 1");
    let mut last = dispersal(&db);
    loop {
        apply_to(&db, "t", &call("300", r#""fill": 0.8, "tidy": 300"#), "300");
        if db.int("SELECT count(*) FROM moves") == 0 {
            break;
        }
        let now = dispersal(&db);
        assert!(now < last, "{now} after {last}");
        last = now;
    }
    assert!(last * 100 <= db.dispersal("t", 240, "auto") * 101, "{last}");
}

#[test]
fn max_moved_goes_to_the_worst_overload_and_a_notice_tells_the_rest() {
    let db = placed(&[(12, 1), (15, 2)]);
    let notices = apply_to(&db, "t", &call("10", r#""max_moved": 5"#), "10");
    assert_eq!(loads(&db), "1:12 2:10 3:5");
    assert_eq!(notices, ["max_moved stops the rebalance short; left: 1 bin over capacity by 2\n"]);
    assert_eq!(mend(&db, r#""max_moved": 5"#), 2);
}

#[test]
fn max_moved_bounds_draining_and_tidying() {
    let db = placed(&[(5, 1), (5, 2)]);
    apply_to(&db, "t", &call("10", r#""tidy": 100, "max_moved": 4"#), "10");
    assert_eq!(moved(&db), 0);
    let notices = apply_to(&db, "t", &call("10", r#""drain": [2], "max_moved": 3"#), "10");
    assert!(notices.len() == 1 && notices[0].contains("2 leaves of weight 2 to drain"), "{notices:?}");
    assert_eq!(loads(&db), "1:8 2:2");
}

#[test]
fn new_leaves_do_not_count_against_max_moved() {
    let db = placed(&[(9, 1), (25, -1)]);
    assert_eq!(mend(&db, r#""max_moved": 0"#), 0);
}

#[test]
fn a_move_waits_for_the_one_that_makes_its_room() {
    let db = placed(&[(6, 1), (4, 1), (6, 2)]);
    mend(&db, r#""pin": {"30": 1}"#);
    assert_eq!(db.int("SELECT from_bin FROM moves WHERE ordinality = 1"), 1);
    assert_eq!(bins_of(&db, 30), "1");
}
