//! `auto` and its bounds, against exhaustive search and the published optima.

use fastrand::Rng;
use sbp_core::algo::{approx, range};
use sbp_core::auto::{Solution, solve};
use sbp_core::dispersal::total;
use sbp_core::{Bins, Child, Effort, Error, NodeId, Problem, Size, Tree, Weight};

use crate::{oracle, problems, shapes};

pub fn open(capacity: Weight) -> Problem {
    Problem::new(Bins::Open(Size::full(capacity)))
}

fn assert_valid(tree: &Tree, problem: &Problem, solution: &Solution, seed: u64) {
    let numbers: Vec<u32> = solution.placement.bins.iter().map(|&bin| solution.numbers[bin]).collect();
    assert!(problems::obeys(tree, problem, &numbers), "seed {seed}");
    assert!(solution.placement.sizes().iter().all(|&size| size > 0), "seed {seed}");
    assert!(solution.lower_bound <= total(tree, &solution.placement), "seed {seed}");
    if let Bins::Exactly(count, _) = problem.bins {
        assert_eq!(solution.numbers, (1..=count).collect::<Vec<_>>(), "seed {seed}");
    }
}

#[test]
fn small_problems_are_solved_to_the_optimum_or_refused_rightly() {
    for seed in 0..1200 {
        let (tree, problem) = problems::random(seed, if seed % 100 == 0 { 10 } else { 7 });
        let (optimum, ours) = (problems::optimum(&tree, &problem), solve(&tree, &problem));
        assert_ne!(ours.as_ref().err(), Some(&Error::NotFound), "seed {seed}");
        assert_eq!(ours.as_ref().ok().map(|ours| total(&tree, &ours.placement)), optimum, "seed {seed}");
        if let Ok(ours) = ours {
            assert_valid(&tree, &problem, &ours, seed);
            assert_eq!(Some(ours.lower_bound), optimum, "seed {seed}");
        }
    }
}

#[test]
fn larger_problems_keep_to_every_rule() {
    let (mut solved, mut not_found) = (0, 0);
    for seed in 0..700 {
        let (tree, problem) = problems::random(seed, 150);
        let problem = Problem { effort: Effort::Fast, ..problem };
        match solve(&tree, &problem) {
            Ok(solution) => {
                assert_valid(&tree, &problem, &solution, seed);
                solved += 1;
            }
            Err(error) => not_found += u32::from(error == Error::NotFound),
        }
    }
    assert!(solved > 300 && not_found < 8, "{solved} solved, {not_found} not found");
}

#[test]
fn it_is_never_worse_than_approx_or_range_and_repeats() {
    for seed in 0..200 {
        let (tree, capacity) = shapes::small(seed, 300);
        // At half the capacity some leaves are too heavy to share a bin.
        let capacity = if seed % 4 == 0 { capacity / 2 } else { capacity };
        let problem = Problem { effort: Effort::Fast, ..open(capacity) };
        let ours = solve(&tree, &problem).unwrap().placement;
        oracle::assert_packing(&tree, capacity, &ours);
        for other in [approx(&tree, capacity), range(&tree, capacity)] {
            assert!(
                (total(&tree, &ours), ours.bin_count) <= (total(&tree, &other), other.bin_count),
                "seed {seed}"
            );
        }
        assert!(seed > 20 || ours == solve(&tree, &problem).unwrap().placement);
    }
}

#[test]
fn it_reaches_the_published_optima() {
    let cases = [
        (shapes::figure_1(4, 100), 100, 8),
        (shapes::figure_4(5), 5, 10),
        (shapes::figure_4(100), 100, 200),
        (shapes::alternating(), 10, 11),
        (shapes::caterpillars(5, 4), 5, 21),
        (shapes::caterpillars(20, 20), 20, 401),
    ];
    for (tree, capacity, optimum) in cases {
        let solution = solve(&tree, &open(capacity)).unwrap();
        assert_eq!((total(&tree, &solution.placement), solution.lower_bound), (optimum, optimum));
    }
    let tree = shapes::theorem_3(50);
    assert!(total(&tree, &solve(&tree, &open(200)).unwrap().placement) <= 2696);
}

#[test]
fn it_finds_a_perfect_packing_into_a_fixed_number_of_bins() {
    for seed in 0..5 {
        let mut rng = Rng::with_seed(seed);
        let mut weights: Vec<Weight> = Vec::new();
        for _ in 0..30 {
            let (a, b) = (rng.u64(250..400), rng.u64(250..350));
            weights.extend([a, b, 1000 - a - b]);
        }
        rng.shuffle(&mut weights);
        let tree = shapes::random(&mut rng, weights.len(), |_| weights.pop().unwrap());
        let problem = Problem::new(Bins::Exactly(30, Size::full(1005)));
        assert_valid(&tree, &problem, &solve(&tree, &problem).unwrap(), seed);
    }
}

#[test]
fn fill_gives_way_only_to_a_fixed_set_of_bins() {
    let tree = shapes::flat(shapes::units(180));
    let size = Size { capacity: 100, limit: 80 };
    let fullest = |bins| solve(&tree, &Problem::new(bins)).unwrap().placement.loads(&tree).into_iter().max();
    assert_eq!(fullest(Bins::Open(size)), Some(80));
    assert_eq!(fullest(Bins::Exactly(2, size)), Some(90));
    assert_eq!(
        solve(&tree, &Problem::new(Bins::Exactly(1, size))).err(),
        Some(Error::TooHeavy { excess: 80 })
    );
}

#[test]
fn a_subtree_that_cannot_stay_together_is_named() {
    let subtree = Child::Node(NodeId(1));
    let mut problem = open(5);
    problem.rules.keep_together.push(subtree);
    assert_eq!(
        solve(&shapes::flat([3, 3]), &problem).err(),
        Some(Error::KeptTooHeavy { subtree, capacity: 5 })
    );
}
