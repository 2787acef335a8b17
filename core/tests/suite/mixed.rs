//! All the options at once, on problems too large for the exact solver, so that the searches answer.

use std::collections::BTreeSet;

use fastrand::Rng;
use sbp_core::auto::{Solution, solve};
use sbp_core::dispersal::total;
use sbp_core::{Bins, Child, Effort, Error, LeafId, NodeId, Problem, Size, Tree, Weight};

use crate::shapes::Rows;
use crate::{exhaustive, problems, shapes};

/// No rule joins so many leaves that fewer than 12 units are left.
fn mixed(seed: u64, leaves: usize) -> (Tree, Problem) {
    let mut rng = Rng::with_seed(seed);
    let (lightest, oversize) = ([0, 1, 15][rng.usize(..3)], rng.u8(..6) == 0);
    let weight = |rng: &mut Rng| if oversize && rng.u8(..12) == 0 { 400 } else { rng.u64(lightest..=50) };
    let mut tree = shapes::random(&mut rng, leaves, weight);
    if rng.u8(..4) == 0 {
        tree.set_costs(|row| u64::from(row.0 % 5));
    }
    let (count, fill) = (rng.u32(2..=(leaves as u32 / 2).min(12)), [100, 100, 80, 60][rng.usize(..4)]);
    let sum: Weight = tree.weights().iter().filter(|&&weight| weight < 400).sum();
    let limit = (sum * rng.u64(100..160) / 100 / u64::from(count)).max(30);
    let size = |limit: Weight| Size { capacity: limit * 100 / fill, limit };
    let (kind, count) = (rng.u8(..4), count + u32::from(oversize));
    let mut problem = Problem::new(match kind {
        0 => Bins::Open(size(limit)),
        1 => Bins::Exactly(count, size(limit)),
        2 => Bins::Exactly(count, Size::full(limit)),
        _ => Bins::Listed((0..=count).map(|_| size(limit * [1, 2, 4, 8][rng.usize(..4)] / 3)).collect()),
    });
    problem.even = kind == 2 && tree.total_weight() == sum;

    let mut may_join = leaves - 12;
    let mut subtrees = |rng: &mut Rng, joins: bool| -> Vec<Child> {
        let mut any = |rng: &mut Rng| {
            let node = Child::Node(NodeId::new(rng.usize(..tree.nodes().len())));
            match may_join.checked_sub(if joins { tree.leaves_of(node).len() - 1 } else { 0 }) {
                Some(left) if rng.u8(..4) > 0 => (node, may_join = left).0,
                _ => Child::Leaf(LeafId::new(rng.usize(..leaves))),
            }
        };
        (0..rng.usize(..5).saturating_sub(2)).map(|_| any(rng)).collect()
    };
    problem.rules.keep_together = subtrees(&mut rng, true);
    problem.rules.isolate = subtrees(&mut rng, false);
    problem.rules.pins =
        subtrees(&mut rng, true).into_iter().map(|subtree| (subtree, rng.u32(1..=count))).collect();
    (tree, problem)
}

/// Checks the rules and the capacities, and says whether a bin that leaves share is past its limit.
fn passes_fill(tree: &Tree, problem: &Problem, ours: &Solution, seed: u64) -> bool {
    let numbers: Vec<u32> = ours.placement.bins.iter().map(|&bin| ours.numbers[bin]).collect();
    let roomy = Problem { bins: problem.bins.resized(|_| Size::full(Weight::MAX)), ..problem.clone() };
    assert!(problems::obeys(tree, &roomy, &numbers), "seed {seed}");
    let (loads, sizes, rules) = (ours.placement.loads(tree), ours.placement.sizes(), &problem.rules);
    let bound = rules.keep_together.iter().chain(rules.pins.iter().map(|pin| &pin.0));
    let with_rules: BTreeSet<_> = bound.map(|&subtree| numbers[tree.leaves_of(subtree).start]).collect();
    ours.numbers.iter().enumerate().fold(false, |passes, (bin, number)| {
        let size = problem.bins.size(*number).unwrap();
        let oversize = sizes[bin] == 1 && loads[bin] > problem.bins.largest().capacity;
        assert!(loads[bin] <= size.capacity || oversize, "seed {seed}: bin {number} is over");
        passes | (loads[bin] > size.limit && sizes[bin] > 1 && !with_rules.contains(number))
    })
}

#[test]
fn the_searches_reach_the_exhaustive_optimum() {
    let (mut solved, mut missed) = (0, Vec::new());
    for seed in 0..400 {
        let (tree, problem) = mixed(seed, [12, 13, 12, 13, 14, 12, 13, 15][seed as usize % 8]);
        let Some(unfloored) = exhaustive::optimum(&tree, &problem, 0) else {
            // A fixed set of bins may go past its fill, and then must find what the capacities allow.
            let brimming =
                Problem { bins: problem.bins.resized(|size| Size::full(size.capacity)), ..problem.clone() };
            let ours = solve(&tree, &problem).map(|ours| passes_fill(&tree, &problem, &ours, seed));
            assert_eq!(ours.is_ok(), exhaustive::optimum(&tree, &brimming, 0).is_some(), "seed {seed}");
            assert!(!matches!(ours, Err(Error::Broken { .. })), "seed {seed}");
            continue;
        };
        let ours = solve(&tree, &problem).unwrap_or_else(|error| panic!("seed {seed}: {error:?}"));
        assert!(!passes_fill(&tree, &problem, &ours, seed), "seed {seed}");
        assert!(ours.lower_bound <= unfloored, "seed {seed}");

        let mut optimum = unfloored;
        if problem.even {
            let floor = tree.total_weight().div_ceil(2 * ours.numbers.len() as u64);
            let Some(floored) = exhaustive::optimum(&tree, &problem, floor) else { continue };
            assert!(ours.placement.loads(&tree).iter().all(|&load| load >= floor), "seed {seed}");
            optimum = floored;
        }
        solved += 1;
        missed.extend((total(&tree, &ours.placement) != optimum).then_some(seed));
    }
    assert!(solved > 200 && missed.is_empty(), "{solved} solved, missed {missed:?}");
}

/// Beyond the reach of trading, where only sharing out the bins well finds a packing.
#[test]
fn larger_problems_keep_to_every_option_or_have_no_easy_packing() {
    let (mut solved, mut not_found) = (0, Vec::new());
    for seed in 0..300 {
        let (tree, problem) = mixed(seed, 200);
        match solve(&tree, &Problem { effort: Effort::Fast, ..problem.clone() }) {
            Ok(ours) => solved += usize::from(!passes_fill(&tree, &problem, &ours, seed)),
            Err(Error::NotFound) => not_found.push(seed),
            Err(error) => assert!(!matches!(error, Error::Broken { .. }), "seed {seed}"),
        }
    }
    assert!(solved > 150 && not_found.len() < 3, "{solved} solved, not found {not_found:?}");
}

/// Each zone's leaves are made by cutting up some of the bins, so a packing exists.
#[test]
fn isolated_zones_find_the_bins_that_they_were_made_for() {
    for seed in 0..150 {
        let mut rng = Rng::with_seed(seed);
        let (mut rows, root) = Rows::with_root();
        let (mut sizes, zones) = (Vec::new(), rng.usize(2..6));
        for _ in 0..zones {
            let zone = rows.node(root);
            for _ in 0..rng.usize(1..5) {
                let size = [100, 200, 300, 1000, 5000][rng.usize(..5)];
                let leaves = [1, 2, 10, 50][rng.usize(..4)];
                rows.family(zone, (0..leaves).map(|_| size * 9 / 10 / leaves));
                rows.family(zone, [0; 40]);
                sizes.push(Size::full(size));
            }
        }
        rng.shuffle(&mut sizes);
        let (tree, mut problem) = (rows.tree(), Problem::new(Bins::Listed(sizes)));
        problem.rules.isolate = tree.children(NodeId(1)).skip(1).collect();
        problem.effort = Effort::Fast;
        let ours = solve(&tree, &problem).unwrap_or_else(|error| panic!("seed {seed}: {error:?}"));
        assert!(!passes_fill(&tree, &problem, &ours, seed));
    }
}

#[test]
fn rounding_is_not_taken_for_a_proof() {
    let (tree, subtree) = (shapes::flat([34, 34, 34]), Child::Node(NodeId(1)));
    for (capacity, is_proven) in [(100, false), (98, true)] {
        let plain = Problem { rounded: true, ..Problem::new(Bins::Open(Size::full(capacity))) };
        let (mut kept, mut pinned) = (plain.clone(), plain);
        kept.rules.keep_together.push(subtree);
        pinned.rules.pins.push((subtree, 1));
        for problem in [kept, pinned] {
            assert_eq!(solve(&tree, &problem).err().unwrap() != Error::TooCloseToTell { subtree }, is_proven);
        }
    }

    // Rounding adds up over the leaves, however few units they make.
    let (mut rows, root) = Rows::with_root();
    for _ in 0..2 {
        rows.family(root, [11; 5]);
    }
    let (tree, mut problem) = (rows.tree(), Problem::new(Bins::Exactly(1, Size::full(102))));
    (problem.rounded, problem.rules.keep_together) = (true, tree.children(NodeId(1)).collect());
    assert_eq!(solve(&tree, &problem).err(), Some(Error::NotFound));
}
