//! The options `keep_together`, `isolate` and `pin`, and their conflicts.

use sbp_tests::sqlstate::*;
use sbp_tests::{Db, Tree};

use crate::placed::{database_of, holds, packing, place, problem, report};
use crate::{SMALL_PACKING, SMALL_TREE, pack_with};

/// The ids of the root's children in `Tree::two_levels(5, &[1; 4])`.
const GROUPS: [i64; 5] = [2, 7, 12, 17, 22];

#[track_caller]
fn assert_isolated(db: &Db, node: i64) {
    let inside = format!("(SELECT id FROM under WHERE node = {node})");
    holds(
        db,
        &format!(
            "count(*) = 0 FROM placed a JOIN placed b USING (bin_id)
             WHERE a.id IN {inside} AND b.id NOT IN {inside}"
        ),
    );
}

#[test]
fn a_kept_subtree_is_never_the_one_that_is_split() {
    let db = database_of(&Tree::two_levels(5, &[1; 4]));
    for free in GROUPS {
        let kept: Vec<_> = GROUPS.into_iter().filter(|&node| node != free).collect();
        place(&db, &problem(5, &format!(r#"{{"bins": 4, "keep_together": {kept:?}}}"#)));
        assert_eq!(
            db.rows("SELECT node FROM nodes WHERE dispersal > 1 ORDER BY 1"),
            ["1", &free.to_string()]
        );
    }
}

#[test]
fn an_isolated_subtree_shares_no_bin() {
    let db = database_of(&Tree::two_levels(5, &[1; 4]));
    for (capacity, bins) in [(100, 3), (3, 8)] {
        place(&db, &problem(capacity, r#"{"isolate": [7, 17]}"#));
        assert_isolated(&db, 7);
        assert_isolated(&db, 17);
        holds(&db, &format!("count(*) >= {bins} AND max(load) <= {capacity} FROM loads"));
    }
}

#[test]
fn isolation_nests_and_applies_to_a_leaf() {
    let db = Db::with(SMALL_TREE);
    assert_eq!(db.bins(&packing(100, r#"{"isolate": [1, 2, 6]}"#)), "4:1 5:3 6:2 7:3");
    assert_eq!(report(&db, &problem(100, r#"{"isolate": 2}"#), "dispersal lower_bound optimal"), "4|4|true");
}

#[test]
fn a_pinned_subtree_goes_to_its_bin() {
    let db = Db::with(SMALL_TREE);
    assert_eq!(db.bins(&pack_with(r#"{"pin": {"3": 1}}"#)), "4:2 5:1 6:2 7:1");
    assert_eq!(db.bins(&pack_with(r#"{"pin": {"2": 2147483647}}"#)), "4:2147483647 5:1 6:2147483647 7:1");
    assert_eq!(db.bins(&packing(20, r#"{"pin": {"7": 5}}"#)), "4:5 5:5 6:5 7:5");
    assert_eq!(db.bins(&packing("NULL", r#"{"bins": 2, "pin": {"4": 2}}"#)), "4:2 5:1 6:2 7:1");
    let listed = r#"{"capacities": [10, 1, 10], "pin": {"2": 3}}"#;
    assert_eq!(db.bins(&packing("NULL", listed)), "4:3 5:1 6:3 7:1");
}

#[test]
fn all_rules_hold_at_once_on_random_trees() {
    let db = Db::with("");
    for seed in 0..6 {
        let mut tree = Tree::random(seed, 200, 9);
        let [kept, isolated, pinned] = std::array::from_fn(|_| {
            let parent = tree.node(None);
            tree.leaves(parent, [7, 9, 0, 8, 5]);
            parent as i64
        });
        tree.load(&db, "t");
        let bins = db.int("SELECT sum(weight)::int / 50 + 3 FROM t");
        for supply in [String::new(), format!(r#", "bins": {bins}"#)] {
            let rules =
                format!(r#""keep_together": [{kept}], "isolate": [{isolated}], "pin": {{"{pinned}": 3}}"#);
            let arguments = problem(50, &format!(r#"{{{rules}, "effort": "fast"{supply}}}"#));
            place(&db, &arguments);
            holds(&db, "max(load) <= 50 FROM loads");
            holds(&db, &format!("dispersal = 1 FROM nodes WHERE node = {kept}"));
            holds(&db, &format!("bins = '{{3}}' FROM nodes WHERE node = {pinned}"));
            assert_isolated(&db, isolated);
            assert_eq!(report(&db, &arguments, "dispersal"), db.text("SELECT sum(dispersal) FROM nodes"));
        }
    }
}

#[test]
fn a_kept_subtree_may_pass_fill() {
    let db = Db::with(SMALL_TREE);
    assert_eq!(db.bins(&pack_with(r#"{"fill": 0.7, "keep_together": [2]}"#)), "4:1 5:2 6:1 7:3");
}

#[test]
fn rules_that_need_more_room_are_impossible() {
    let db = Db::with(SMALL_TREE);
    for (capacity, options, [rule, fact]) in [
        (9, r#"{"keep_together": [3]}"#, ["keep_together", "Node 3 weighs 10"]),
        (12, r#"{"pin": {"2": 1, "7": 1}}"#, ["pin", "1 more than"]),
        (20, r#"{"bins": 1, "isolate": [2]}"#, ["isolated", "at least 2 bins"]),
    ] {
        db.refuses(&packing(capacity, options), PROGRAM_LIMIT_EXCEEDED)
            .names("impossible")
            .names(rule)
            .names(fact);
    }
}

#[test]
fn rules_that_contradict_each_other_are_impossible() {
    let db = Db::with(SMALL_TREE);
    for (options, [rule, fact]) in [
        (r#"{"pin": {"2": 1, "6": 2}}"#, ["pin", "node 6 to bin 2"]),
        (r#"{"keep_together": [2], "pin": {"4": 1, "6": 2}}"#, ["pin", "Node 2 must be in one bin"]),
        (r#"{"keep_together": [1], "isolate": [3]}"#, ["isolate", "Node 3 is isolated"]),
        (r#"{"isolate": [2], "pin": {"4": 1, "5": 1}}"#, ["isolate", "Nodes 4 and 5"]),
        (r#"{"bins": 2, "pin": {"3": 3}}"#, ["pin", "Node 3 is pinned to bin 3"]),
        (r#"{"bins": 3, "keep_together": [2, 3]}"#, ["bins", "at most 2"]),
    ] {
        db.refuses(&packing(20, options), INVALID_PARAMETER_VALUE)
            .names("impossible")
            .names(rule)
            .names(fact);
    }
}

#[test]
fn an_unknown_node_is_named() {
    let db = Db::with(SMALL_TREE);
    for id in ["99", "seven", "2.5", "99999999999999999999"] {
        for (option, value) in [
            ("keep_together", format!("[{id:?}]")),
            ("isolate", format!("[{id:?}]")),
            ("pin", format!("{{{id:?}: 1}}")),
        ] {
            let call = pack_with(&format!(r#"{{"{option}": {value}}}"#));
            db.refuses(&call, INVALID_PARAMETER_VALUE).names(option).names(id);
        }
    }
    assert_eq!(db.bins(&pack_with(r#"{"keep_together": ["2", 2]}"#)), SMALL_PACKING);
}

#[test]
fn node_ids_may_be_text_or_uuid() {
    let db = Db::with(SMALL_TREE);
    for (of, key) in [("text", "'nœud \"' || $"), ("uuid", "md5($::text)::uuid"), ("numeric", "$ / 2.0")] {
        let key = |of_row: &str| key.replace('$', of_row);
        db.run(&format!(
            "CREATE VIEW by_{of} AS SELECT {} AS id, {} AS parent_id, weight, id AS number FROM t",
            key("id"),
            key("parent_id")
        ));
        let options = format!(
            "jsonb_build_object('isolate', ARRAY[{}], 'keep_together', ARRAY[{}], 'pin', jsonb_build_object({}, 9))",
            key("2"),
            key("3"),
            key("4")
        );
        let call = format!("sbp_partition_as(NULL::{of}, 'by_{of}', 'weight', 100, options => {options})");
        let bins =
            db.rows(&format!("SELECT bin_id FROM {call} JOIN by_{of} ON id = leaf_id ORDER BY number"));
        assert_eq!(bins, ["9", "1", "9", "1"], "{of}");
        let unknown =
            format!(r#"sbp_report('by_{of}', 'weight', 100, options => '{{"isolate": ["nobody"]}}')"#);
        db.refuses(&unknown, INVALID_PARAMETER_VALUE).names("nobody");
    }
}

#[test]
fn with_two_tables_ids_name_the_trees_rows() {
    let db = Db::with(
        "CREATE TABLE t (id int, parent_id int); INSERT INTO t VALUES (1, NULL), (2, 1), (3, 1), (4, 1);
         CREATE TABLE docs (id int, parent_id int); INSERT INTO docs VALUES (2, 3), (3, 2), (9, 2)",
    );
    let call =
        |options: &str| format!("sbp_partition('t', NULL, 10, leaf_table => 'docs', options => '{options}')");
    assert_eq!(db.bins(&call(r#"{"isolate": [2], "pin": {"3": 5}}"#)), "2:5 3:1 9:1");
    assert_eq!(db.bins(&call(r#"{"isolate": [4], "pin": {"4": 5}}"#)), "2:1 3:1 9:1");
    db.refuses(&call(r#"{"isolate": [9]}"#), INVALID_PARAMETER_VALUE).names("9");
}

#[test]
fn an_id_that_the_key_type_cannot_parse_is_an_unknown_node() {
    for encoding in ["UTF8", "LATIN1"] {
        let db = sbp_tests::Cluster::shared().bare_database(&format!("ENCODING '{encoding}'"));
        db.run(
            "CREATE EXTENSION sbp; CREATE TABLE t (id date, parent_id date);
             INSERT INTO t VALUES ('2020-01-01', NULL), ('2020-01-02', '2020-01-01')",
        );
        for id in ["soon", "2020-13-45", "déjà"] {
            let call = format!(r#"sbp_report('t', NULL, 10, options => '{{"isolate": ["{id}"]}}')"#);
            db.refuses(&call, INVALID_PARAMETER_VALUE).names(id);
        }
    }
}
