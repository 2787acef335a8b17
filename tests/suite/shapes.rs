//! The ways in which tables spell roots, forests and weights on internal nodes.

use sbp_tests::sqlstate::*;
use sbp_tests::{ALGORITHMS, Db};

use crate::{PACK, SMALL_PACKING, SMALL_TREE, pack_with, tree_of};

#[test]
fn a_roots_parent_is_null_itself_or_a_placeholder() {
    let db = Db::with(SMALL_TREE);
    for parent in ["NULL", "id", "0", "-1"] {
        db.run(&format!("UPDATE t SET parent_id = {parent} WHERE id = 1"));
        assert_eq!(db.bins(PACK), SMALL_PACKING, "{parent}");
    }
}

#[test]
fn other_key_types_have_placeholders_too() {
    let db = Db::with("");
    let [nil, one, two] = [0, 1, 2].map(|n| format!("00000000-0000-0000-0000-00000000000{n}"));
    for (kind, placeholder, root, leaf) in [
        ("text", "", "a", "b"),
        ("varchar", "", "a", "b"),
        ("numeric", "0", "1", "2"),
        ("numeric", "-1", "1", "2"),
        ("uuid", nil.as_str(), one.as_str(), two.as_str()),
    ] {
        db.run(&format!(
            "DROP TABLE IF EXISTS t; CREATE TABLE t (id {kind}, parent_id {kind});
             INSERT INTO t VALUES ('{root}', '{placeholder}'), ('{leaf}', '{root}')"
        ));
        assert_eq!(db.bins(&format!("sbp_partition_as(NULL::{kind}, 't', NULL, 5)")), format!("{leaf}:1"));
    }
}

#[test]
fn a_placeholder_that_is_a_key_is_a_real_parent() {
    assert_eq!(tree_of("(0, NULL, NULL), (-1, 0, NULL), (1, -1, 5), (2, 0, 5)").bins(PACK), "1:1 2:1");
}

#[test]
fn several_roots_share_bins_under_an_implicit_root() {
    let db = tree_of("(1, NULL, NULL), (2, NULL, NULL), (3, NULL, 2), (4, 1, 4), (5, 2, 4)");
    assert_eq!(db.bins(PACK), "3:1 4:1 5:1");
    assert_eq!(db.dispersal("t", 10, "auto"), 3);
    assert_eq!(db.dispersal("t", 4, "auto"), 5);
}

#[test]
fn the_implicit_root_does_not_count_over_a_single_root() {
    assert_eq!(Db::with(SMALL_TREE).dispersal("t", 10, "auto"), 4);
    let lone_leaf = tree_of("(1, NULL, 5)");
    assert_eq!(lone_leaf.bins(PACK), "1:1");
    assert_eq!(lone_leaf.dispersal("t", 10, "auto"), 0);
}

#[test]
fn an_empty_table_gives_no_rows() {
    let db = Db::with("CREATE TABLE t (id int, parent_id int, weight int, bin_id int)");
    for algo in ALGORITHMS.into_iter().chain(["smart_simple", "current"]) {
        assert_eq!(db.bins(&format!("sbp_partition('t', 'weight', 10, '{algo}')")), "", "{algo}");
    }
}

#[test]
fn orphans_can_be_roots() {
    let db = Db::with(&format!("{SMALL_TREE} DELETE FROM t WHERE id = 1"));
    db.refuses(PACK, FOREIGN_KEY_VIOLATION);
    assert_eq!(db.bins(&pack_with(r#"{"orphans": "root"}"#)), SMALL_PACKING);
}

#[test]
fn inner_weights_are_ignored_with_one_notice() {
    let db = Db::with(SMALL_TREE);
    assert_eq!(db.notices(&format!("SELECT FROM {PACK}")), [""; 0]);
    db.run("UPDATE t SET weight = 99 WHERE id <= 3");
    let notices = db.notices(&format!("SELECT FROM {PACK}"));
    assert!(notices.len() == 1 && notices[0].contains('3'), "{notices:?}");
    assert_eq!(db.bins(PACK), SMALL_PACKING);
}

#[test]
fn inner_weights_can_be_placed() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 4), (3, 1, 7), (4, 2, 6), (5, 3, 3)");
    let call = pack_with(r#"{"inner_weights": "place"}"#);
    assert_eq!(db.bins(&call), "2:1 3:2 4:1 5:2");
    assert_eq!(db.notices(&format!("SELECT FROM {call}")), [""; 0]);
}
