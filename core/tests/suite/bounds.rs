//! The lower bounds, against exhaustive search.

use fastrand::Rng;
use sbp_core::auto::{lower_bound, solve};
use sbp_core::bound::Bound;
use sbp_core::dispersal::total;
use sbp_core::{NodeId, Problem, Size, Tree};

use crate::auto::open;
use crate::shapes::Rows;
use crate::{exhaustive, oracle, problems, shapes};

#[test]
fn the_bounds_never_exceed_the_optimum() {
    let mut stronger_than_simple = 0;
    for seed in 0..3000 {
        let (tree, problem) = problems::random(seed, 11);
        let capacity = problem.bins.largest().capacity;
        let (bound, optimum) = (Bound::new(&tree, capacity, &[], 0), solve(&tree, &open(capacity)).unwrap());
        assert!(bound.total() <= total(&tree, &optimum.placement), "seed {seed}");
        let simple =
            tree.top_down().map(|node| tree.cost(node) * tree.nodes()[node].weight.div_ceil(capacity).max(1));
        stronger_than_simple += u32::from(bound.total() > simple.sum());

        // The allowance for rounding weakens the bound, and must not raise it.
        let scaled = Tree::select(
            &tree,
            NodeId::ROOT,
            tree.leaf_ids().map(|leaf| (leaf, tree.leaf_parents()[leaf], tree.weights()[leaf] * 100)),
        );
        let bins = problem.bins.resized(|size| Size::full(size.capacity * 100));
        if let Ok(optimum) = solve(&tree, &problem) {
            let bound = lower_bound(&scaled, &Problem { bins, rounded: true, ..problem }).unwrap();
            assert!(bound <= total(&tree, &optimum.placement), "seed {seed}");
        }
    }
    assert!(stronger_than_simple > 100, "{stronger_than_simple}");
}

#[test]
fn no_node_can_have_fewer_bins_than_its_bound() {
    for seed in 0..400 {
        let (tree, capacity) = shapes::small(seed, 8);
        let bounds = Bound::new(&tree, capacity, &[], 0).by_node;
        assert!(
            bounds
                .iter()
                .zip(oracle::fewest_by_node(&tree, capacity))
                .all(|(&bound, fewest)| bound <= fewest)
        );
    }
}

#[test]
fn a_child_that_must_be_split_is_in_the_bound() {
    let (mut rows, root) = Rows::with_root();
    for _ in 0..30 {
        rows.family(root, shapes::units(6));
    }
    // 18 bins hold the leaves, but each family wants a bin to itself.
    let bound = Bound::new(&rows.tree(), 10, &[], 0);
    assert_eq!((bound.of_nodes, bound.of_splits), (30 + 18, 12));
}

#[test]
fn five_leaves_that_do_not_go_into_two_bins_need_three() {
    let weights = [18_406_140, 13_225_796, 9_312_980, 5_625_634, 1_184_485, 1];
    assert_eq!(Bound::new(&shapes::flat(weights), 24_000_000, &[], 0).total(), 3);
}

#[test]
fn remainders_from_two_levels_down_are_in_the_bound() {
    let (mut rows, root) = Rows::with_root();
    for _ in 0..2 {
        let above = rows.node(root);
        rows.family(above, shapes::units(16));
        rows.family(above, shapes::units(6));
    }
    // Each half needs 3 bins and the whole 5, but four remainders of 6 do not go into 3 bins of 10.
    let (tree, problem) = (rows.tree(), open(10));
    let (bound, ours) = (Bound::new(&tree, 10, &[], 0), solve(&tree, &problem).unwrap());
    assert_eq!((bound.of_nodes, bound.of_splits, total(&tree, &ours.placement)), (17, 1, 18));
}

/// Deep trees of few bins, where cuts have most to say, and with costs, where they may charge least.
#[test]
fn cuts_never_prove_too_much() {
    let mut with_splits = 0;
    for seed in 0..2500 {
        let mut rng = Rng::with_seed(seed);
        let mut tree = shapes::random(&mut rng, 10, |rng| rng.u64(8..60));
        if seed % 3 == 0 {
            tree.set_costs(|row| u64::from(row.0 % 4));
        }
        let capacity = tree.total_weight().div_ceil(rng.u64(3..6)).max(60) + rng.u64(..4);
        let (bound, optimum) =
            (Bound::new(&tree, capacity, &[], 0), exhaustive::optimum(&tree, &open(capacity), 0));
        assert!(Some(bound.total()) <= optimum, "seed {seed}");
        with_splits += u32::from(bound.of_splits > 0);
    }
    assert!(with_splits > 500, "{with_splits}");
}
