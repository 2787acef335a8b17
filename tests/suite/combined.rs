//! Options that are each simple, where they meet.

use sbp_tests::sqlstate::*;
use sbp_tests::{Db, Tree};

use crate::placed::{database_of, packing, problem, report};
use crate::tree_of;

/// A root, then node 2 over the first leaves, then a node over the others.
fn two_families(first: &[u64], second: &[u64]) -> Db {
    let mut tree = Tree::default();
    let root = tree.node(None);
    for (node, weights) in [(tree.node(root), first), (tree.node(root), second)] {
        tree.leaves(node, weights.iter().copied());
    }
    database_of(&tree)
}

#[test]
fn an_isolated_subtree_leaves_the_large_bin_to_the_leaf_that_needs_it() {
    for (leaves, small) in [(11, 20), (300, 590)] {
        let db = two_families(&vec![2; leaves], &[small * 5 / 2]);
        db.run("ALTER TABLE t ADD bin_id int");
        let options = format!(r#"{{"capacities": [{}, {small}, {small}], "isolate": [2]}}"#, 5 * small);
        assert_eq!(report(&db, &problem("NULL", &options), "bin_ids overfull"), "[1, 2, 3]|0");
        let moves = format!("sbp_rebalance({})", problem("NULL", &options));
        assert_eq!(db.int(&format!("SELECT to_bin FROM {moves} ORDER BY weight DESC LIMIT 1")), 1);

        let options = format!(r#"{{"capacities": [{}, {small}], "isolate": [2]}}"#, 5 * small);
        db.refuses(&packing("NULL", &options), PROGRAM_LIMIT_EXCEEDED);
    }
}

#[test]
fn an_isolated_subtree_takes_small_bins_if_the_rest_needs_the_large_one() {
    for scale in [1, 50] {
        let db = two_families(&vec![2; 6 * scale], &vec![10; 6 * scale]);
        let options = format!(
            r#"{{"capacities": {:?}, "isolate": [2]}}"#,
            [100, 10, 10].map(|capacity| capacity * scale)
        );
        assert_eq!(report(&db, &problem("NULL", &options), "dispersal"), "6");
    }
}

#[test]
fn a_bin_that_must_be_used_anyway_spares_a_split() {
    for leaves in [4, 60] {
        let db = database_of(&Tree::two_levels(3, &vec![60 / leaves; leaves as usize]));
        assert_eq!(report(&db, &problem(100, r#"{"bins": 3}"#), "dispersal bin_loads"), "6|[60, 60, 60]");
    }
}

#[test]
fn equal_leaves_make_equal_shards() {
    for bins in [16, 32] {
        let db = database_of(&Tree::flat(&vec![1; 100 * bins]));
        let loads = report(&db, &problem("NULL", &format!(r#"{{"bins": {bins}}}"#)), "bin_loads");
        assert_eq!(loads, format!("{:?}", vec![100; bins]));
    }
}

#[test]
fn a_light_shard_is_filled_to_half_the_mean_and_the_bound_does_not_count_on_it() {
    let db = two_families(&[1; 19], &[1]);
    let keys = "dispersal lower_bound optimal bin_loads";
    assert_eq!(report(&db, &problem("NULL", r#"{"bins": 2, "imbalance": 1}"#), keys), "5|4|false|[10, 10]");
    assert_eq!(report(&db, &problem(20, r#"{"bins": 2}"#), keys), "4|4|true|[19, 1]");
    let isolated = r#"{"bins": 2, "imbalance": 1, "isolate": [3]}"#;
    assert_eq!(report(&db, &problem("NULL", isolated), keys), "4|4|true|[19, 1]");
}

#[test]
fn a_leaf_with_a_bin_to_itself_pushes_no_other_past_fill() {
    for heavy in [200, 90] {
        let db = two_families(&[heavy], &[10; 12]);
        let options = r#"{"bins": 4, "fill": 0.5, "oversize": "isolate"}"#;
        assert_eq!(report(&db, &problem(100, options), "bin_loads"), format!("[{heavy}, 40, 40, 40]"));
    }
}

#[test]
fn what_only_rounding_overfills_is_not_called_impossible() {
    let db = tree_of("(1, NULL, NULL), (2, 1, 1 / 3.0), (3, 1, 1 / 3.0), (4, 1, 1 / 3.0)");
    for options in [r#"{"keep_together": [1]}"#, r#"{"pin": {"1": 1}}"#] {
        db.refuses(&packing(1, options), PROGRAM_LIMIT_EXCEEDED).names("was not found").names("rounding");
        db.refuses(&packing("0.99", options), PROGRAM_LIMIT_EXCEEDED).names("impossible");
    }
}

#[test]
fn a_few_large_leaves_that_need_another_bin_are_proven_to() {
    let weights = [vec![18_406_140, 13_225_796, 9_312_980, 5_625_634, 1_184_485], vec![1; 7]].concat();
    let db = database_of(&Tree::flat(&weights));
    assert_eq!(report(&db, &problem(24_000_000, "{}"), "dispersal lower_bound optimal"), "3|3|true");
}
