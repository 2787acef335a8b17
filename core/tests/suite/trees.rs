//! Building trees and scoring placements.

use fastrand::Rng;
use sbp_core::interrupt::sort_by_key;
use sbp_core::{BinId, MAX_TOTAL_WEIGHT, Placement, RowId, Tree, TreeError, dispersal};

use crate::shapes::Rows;
use crate::{oracle, shapes};

#[test]
fn dispersal_equals_counting_sets() {
    for seed in 0..1000 {
        let (tree, bin_count) = shapes::small(seed, 60);
        let mut rng = Rng::with_seed(seed);
        // One draw in a few is `NONE`.
        let bins = tree.leaf_ids().map(|_| BinId(rng.u32(0..=bin_count as u32).wrapping_sub(1)));
        let placement = Placement::new(bins.collect());
        assert_eq!(dispersal::by_node(&tree, &placement), oracle::dispersal_by_node(&tree, &placement.bins));
        assert_eq!(dispersal::total(&tree, &placement), oracle::dispersal(&tree, &placement.bins));
    }
}

#[test]
fn the_implicit_root_counts_only_over_several_things_with_leaves() {
    let (mut rows, root) = Rows::with_root();
    rows.leaves(root, [1, 1]);
    let empty = rows.node(RowId::NONE);
    let below = rows.node(empty);
    assert!(!rows.tree().root_counts());
    assert_eq!(rows.tree().nodes().len(), 2);
    rows.leaves(below, [1]);
    assert!(rows.tree().root_counts());
}

#[test]
fn a_cycle_is_named_without_what_hangs_under_it() {
    let parents = [u32::MAX, 4, 3, 4, 2, 0].map(RowId);
    assert_eq!(
        Tree::build(&parents, |_| Some(1)).err(),
        Some(TreeError::Cycle([2, 3, 4].map(RowId).to_vec()))
    );
}

#[test]
fn the_total_weight_is_limited() {
    let build = |weight| Tree::build(&[RowId::NONE; 2], |_| Some(weight)).map(|tree| tree.total_weight());
    assert_eq!(build(MAX_TOTAL_WEIGHT / 2), Ok(MAX_TOTAL_WEIGHT - 1));
    assert_eq!(build(MAX_TOTAL_WEIGHT / 2 + 1), Err(TreeError::TotalWeight));
}

#[test]
fn the_interruptible_sort_sorts_across_its_pieces() {
    let mut rng = Rng::with_seed(1);
    let mut ours: Vec<u16> = (0..300_000).map(|_| rng.u16(..)).collect();
    let mut expected = ours.clone();
    expected.sort_unstable();
    sort_by_key(&mut ours, |&value| value);
    assert_eq!(ours, expected);
}
