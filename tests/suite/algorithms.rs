//! What each algorithm promises, seen through SQL.

use sbp_tests::sqlstate::*;
use sbp_tests::{ALGORITHMS, Db, Tree};

use crate::{SMALL_PACKING, SMALL_TREE, pack_with, tree_of};

#[test]
fn every_leaf_is_placed_once_in_bins_that_fit_and_count_from_one() {
    let db = Db::with("");
    for seed in 0..8 {
        Tree::random(seed, 300, 40).load(&db, "t");
        let leaves = db.rows("SELECT id FROM t WHERE weight IS NOT NULL ORDER BY id");
        for algo in ALGORITHMS {
            let call = format!("sbp_partition('t', 'weight', 100, '{algo}')");
            assert_eq!(db.rows(&format!("SELECT leaf_id FROM {call} ORDER BY 1")), leaves, "{algo} {seed}");
            let sound = db.text(&format!(
                "SELECT max(load) <= 100, min(bin_id) = 1, max(bin_id) = count(*)
                 FROM (SELECT bin_id, sum(weight) AS load FROM {call} JOIN t ON id = leaf_id GROUP BY 1) b"
            ));
            assert_eq!(sound, "t|t|t", "{algo} {seed}");
        }
    }
}

#[test]
fn bins_are_numbered_in_tree_order() {
    let db = Db::with("");
    Tree::random(1, 300, 40).load(&db, "t");
    for algo in ALGORITHMS {
        let by_first_leaf = db.rows(&format!(
            "WITH RECURSIVE paths (id, path) AS (
                 SELECT id, ARRAY[id] FROM t WHERE parent_id IS NULL
                 UNION ALL SELECT t.id, path || t.id FROM paths JOIN t ON t.parent_id = paths.id)
             SELECT bin_id FROM sbp_partition('t', 'weight', 100, '{algo}') JOIN paths ON id = leaf_id
             GROUP BY bin_id ORDER BY min(path)"
        ));
        let counting: Vec<String> = (1..=by_first_leaf.len()).map(|bin| bin.to_string()).collect();
        assert_eq!(by_first_leaf, counting, "{algo}");
    }
}

#[test]
fn auto_is_never_worse_than_approx_or_range_nor_range_than_simple() {
    let db = Db::with("");
    for seed in 0..12 {
        Tree::random(seed, 200, 40).load(&db, "t");
        let [auto, approx, range, simple] =
            ["auto", "approx", "range", "simple"].map(|algo| db.dispersal("t", 90, algo));
        assert!(auto <= approx.min(range) && range <= simple, "seed {seed}");
    }
}

#[test]
fn names_ignore_case_and_hyphens() {
    let db = Db::with(SMALL_TREE);
    assert_eq!(db.bins("sbp_partition('t', 'weight', 10, 'APPROX')"), SMALL_PACKING);
    assert_eq!(db.bins("sbp_partition('t', NULL, 2, 'Smart-Simple')"), SMALL_PACKING);
}

#[test]
fn smart_simple_needs_equal_weights() {
    let db = Db::with(SMALL_TREE);
    db.refuses("sbp_partition('t', 'weight', 10, 'smart_simple')", FEATURE_NOT_SUPPORTED);
    db.run("UPDATE t SET weight = 5 WHERE id > 3");
    assert_eq!(db.bins("sbp_partition('t', 'weight', 11, 'smart_simple')"), SMALL_PACKING);
}

#[test]
fn current_returns_the_bin_column_as_found() {
    let db = Db::with(SMALL_TREE);
    let current = "sbp_partition('t', 'weight', 10, 'current')";
    db.refuses(current, UNDEFINED_COLUMN).names("bin_id");
    db.run(
        "ALTER TABLE t ADD bin_id int, ADD shard smallint DEFAULT 3;
         UPDATE t SET bin_id = CASE id WHEN 4 THEN 70 WHEN 5 THEN 0 WHEN 6 THEN -5 END",
    );
    assert_eq!(db.bins(current), "4:70 5:0 6:-5 7:NULL");
    let by_shard = r#"sbp_partition('t', 'weight', 10, 'current', options => '{"bin_col": "shard"}')"#;
    assert_eq!(db.bins(by_shard), "4:3 5:3 6:3 7:3");
}

#[test]
fn fill_leaves_room_to_grow() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 4), (3, 1, 4)");
    assert_eq!(db.bins(&pack_with(r#"{"fill": 0.8}"#)), "2:1 3:1");
    assert_eq!(db.bins(&pack_with(r#"{"fill": 0.79}"#)), "2:1 3:2");
}

#[test]
fn a_large_leaf_may_pass_fill_but_not_the_capacity() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 9), (3, 1, 1), (4, 1, 1)");
    let half_full = pack_with(r#"{"fill": 0.5}"#);
    assert_eq!(db.bins(&half_full), "2:1 3:2 4:2");
    db.run("UPDATE t SET weight = 11 WHERE id = 2");
    db.refuses(&half_full, PROGRAM_LIMIT_EXCEEDED);
}

#[test]
fn an_oversize_leaf_can_be_isolated() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 3), (3, 1, 25), (4, 1, 0), (5, 1, 12)");
    for algo in ALGORITHMS {
        let company = db.rows(&format!(
            r#"SELECT count(*) FROM sbp_partition('t', 'weight', 10, '{algo}', NULL, '{{"oversize": "isolate"}}')
               GROUP BY bin_id HAVING bool_or(leaf_id IN (3, 5))"#
        ));
        assert_eq!(company, ["1", "1"], "{algo}");
    }
}
