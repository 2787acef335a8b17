//! A fixed number of bins with no capacity of their own: even loads, and none below half the mean.

use fastrand::Rng;
use sbp_core::algo::approx;
use sbp_core::auto::solve;
use sbp_core::dispersal::total;
use sbp_core::{Bins, Effort, Problem, Size, Tree, Weight};

use crate::shapes::{self, Rows};

fn even(tree: &Tree, bins: u32, percent: u64) -> Problem {
    let capacity = (tree.total_weight() * (100 + percent) / 100).div_ceil(bins.into());
    Problem { even: true, effort: Effort::Fast, ..Problem::new(Bins::Exactly(bins, Size::full(capacity))) }
}

fn lightest_and_heaviest(tree: &Tree, problem: &Problem) -> (Weight, Weight) {
    let loads = solve(tree, problem).unwrap().placement.loads(tree);
    (*loads.iter().min().unwrap(), *loads.iter().max().unwrap())
}

#[test]
fn equal_leaves_under_one_root_are_shared_equally() {
    for (leaves, bins, percent) in
        [(8, 4, 100), (60, 6, 50), (3200, 32, 3), (1003, 10, 20), (400_000, 128, 3)]
    {
        let tree = shapes::flat(shapes::units(leaves));
        let expected = (leaves / u64::from(bins), leaves.div_ceil(bins.into()));
        assert_eq!(lightest_and_heaviest(&tree, &even(&tree, bins, percent)), expected, "{leaves} in {bins}");
    }
}

#[test]
fn equal_families_are_shared_equally_and_stay_whole() {
    let (mut rows, root) = Rows::with_root();
    for _ in 0..640 {
        rows.family(root, shapes::units(7));
    }
    let (tree, problem) = (rows.tree(), even(&rows.tree(), 16, 10));
    assert_eq!(lightest_and_heaviest(&tree, &problem), (280, 280));
    assert_eq!(total(&tree, &solve(&tree, &problem).unwrap().placement), 640 + 16);
}

#[test]
fn no_bin_is_below_half_the_mean() {
    for seed in 0..120 {
        let mut rng = Rng::with_seed(seed);
        let (bins, per_bin) = (rng.u32(2..80), [6, 12, 40][rng.usize(..3)]);
        let tree = shapes::random(&mut rng, bins as usize * per_bin, |rng| rng.u64(..100));
        let problem = even(&tree, bins, [3, 10, 100][rng.usize(..3)]);
        let (lightest, _) = lightest_and_heaviest(&tree, &problem);
        assert!(2 * lightest * u64::from(bins) >= tree.total_weight(), "seed {seed}");
    }
}

#[test]
fn with_a_capacity_spare_bins_never_make_it_worse_than_approx() {
    for seed in 0..200 {
        let (tree, capacity) = shapes::small(seed, 300);
        let other = approx(&tree, capacity);
        let bins = Bins::Exactly(other.bin_count as u32, Size::full(capacity));
        let ours = solve(&tree, &Problem { effort: Effort::Fast, ..Problem::new(bins) }).unwrap();
        assert!(total(&tree, &ours.placement) <= total(&tree, &other), "seed {seed}");
    }
}
