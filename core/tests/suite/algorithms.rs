//! What each plain algorithm guarantees, on seeded random trees.

use fastrand::Rng;
use sbp_core::algo::{approx, ffd, range, simple, smart_simple};
use sbp_core::{BinId, Error, LeafId, dispersal};

use crate::{oracle, shapes};

#[test]
fn every_leaf_is_placed_once_and_no_bin_is_over() {
    for seed in 0..1500 {
        let (tree, capacity) = shapes::small(seed, 60);
        // At the smaller capacities some leaves are too heavy for any bin.
        for capacity in [capacity, capacity / 2, 0] {
            for algorithm in [approx, ffd, range, simple] {
                oracle::assert_packing(&tree, capacity, &algorithm(&tree, capacity));
            }
        }
    }
}

#[test]
fn approx_is_within_two_at_every_node() {
    for seed in 0..400 {
        let (tree, capacity) = shapes::small(seed, 8);
        let ours = dispersal::by_node(&tree, &approx(&tree, capacity));
        for (ours, fewest) in ours.into_iter().zip(oracle::fewest_by_node(&tree, capacity)) {
            assert!(ours < 2 * fewest, "seed {seed}");
        }
    }
}

#[test]
fn with_equal_weights_simple_is_within_one_bin_at_every_node() {
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let (leaves, capacity) = (rng.usize(1..9), rng.u64(2..12));
        let tree = shapes::random(&mut rng, leaves, |_| 2);
        let ours = dispersal::by_node(&tree, &simple(&tree, capacity));
        let fewest = oracle::fewest_by_node(&tree, capacity);
        assert_eq!(ours[0], fewest[0], "seed {seed}");
        assert!(ours.iter().zip(fewest).all(|(&ours, fewest)| ours <= fewest + 1), "seed {seed}");
    }
}

#[test]
fn range_is_the_best_of_all_runs() {
    for seed in 0..400 {
        let (mut tree, capacity) = shapes::small(seed, 8);
        tree.set_costs(|row| if seed % 2 == 0 { 1 } else { u64::from(row.0 % 4) });
        let mut best = (u64::MAX, 0);
        oracle::for_each_packing(&tree, capacity, &mut |bins| {
            if bins.is_sorted() {
                best = best.min((oracle::dispersal(&tree, bins), bins[bins.len() - 1].index() + 1));
            }
        });
        let ours = range(&tree, capacity);
        assert_eq!((dispersal::total(&tree, &ours), ours.bin_count), best, "seed {seed}");
    }
}

#[test]
fn smart_simple_is_the_best_of_all_first_bins() {
    for seed in 0..400 {
        let mut rng = Rng::with_seed(seed);
        let (leaves, per_bin) = (rng.usize(1..40), rng.usize(1..9));
        let tree = shapes::random(&mut rng, leaves, |_| 3);
        let shifted =
            |shift| (0..leaves).map(|leaf| BinId::new((leaf + shift) / per_bin)).collect::<Vec<_>>();
        let best = (0..per_bin).map(|shift| oracle::dispersal(&tree, &shifted(shift))).min();
        let capacity = 3 * per_bin as u64 + 2;
        let ours = smart_simple(&tree, capacity).unwrap();
        oracle::assert_packing(&tree, capacity, &ours);
        assert_eq!(Some(dispersal::total(&tree, &ours)), best, "seed {seed}");
    }
}

#[test]
fn smart_simple_refuses_unequal_weights() {
    assert_eq!(smart_simple(&shapes::flat([1, 1, 2]), 5), Err(Error::UnequalWeights(LeafId(0), LeafId(2))));
}
