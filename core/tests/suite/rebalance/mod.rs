//! What every plan promises, checked by making its moves one at a time.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use sbp_core::auto::solve;
use sbp_core::rebalance::{Left, Plan, Wishes, rebalance};
use sbp_core::{BinId, Bins, Effort, Error, Placement, Problem, Size, Tree, Weight};

use crate::{oracle, problems, shapes};

type Numbers = Vec<Option<u32>>;

fn plan(tree: &Tree, problem: &Problem, wishes: &Wishes, current: &Numbers) -> Result<Plan, Error> {
    let numbers: Vec<u32> = current.iter().flatten().copied().collect::<BTreeSet<_>>().into_iter().collect();
    let bin = |number: &Option<u32>| {
        number.map_or(BinId::NONE, |number| BinId::new(numbers.binary_search(&number).unwrap()))
    };
    rebalance(tree, problem, wishes, Placement::new(current.iter().map(bin).collect()), &numbers)
}

fn loads(tree: &Tree, numbers: &Numbers) -> BTreeMap<u32, Weight> {
    let mut loads = BTreeMap::new();
    numbers
        .iter()
        .zip(tree.weights())
        .for_each(|(bin, weight)| bin.iter().for_each(|&bin| *loads.entry(bin).or_default() += weight));
    loads
}

/// Makes the moves, checking each, and returns the weight of those that count.
fn apply(tree: &Tree, problem: &Problem, plan: &Plan, numbers: &mut Numbers, seed: u64) -> Weight {
    let (mut loads, mut seen, mut moved) = (loads(tree, numbers), BTreeSet::new(), 0);
    for &(leaf, to) in &plan.moves {
        let weight = tree.weights()[leaf];
        assert!(seen.insert(leaf) && numbers[leaf] != Some(to), "seed {seed}");
        if let Some(from) = numbers[leaf].replace(to) {
            *loads.get_mut(&from).unwrap() -= weight;
            moved += weight;
        }
        *loads.entry(to).or_default() += weight;
        assert!(loads[&to] <= problem.bins.size(to).unwrap().capacity, "seed {seed}: bin {to} is over");
    }
    assert!(numbers.iter().all(Option::is_some), "seed {seed}");
    moved
}

fn dispersal(tree: &Tree, numbers: &Numbers) -> u64 {
    oracle::dispersal(
        tree,
        &numbers.iter().map(|number| number.map_or(BinId::NONE, BinId)).collect::<Vec<_>>(),
    )
}

/// A random problem with some room to spare, and a placement of runs, strays and unplaced leaves.
fn messy(seed: u64) -> (Tree, Problem, Wishes, Numbers) {
    let (tree, mut problem) = problems::random(seed, 80);
    let mut rng = Rng::with_seed(seed ^ 0xabcd);
    let spare = rng.u64(0..6);
    problem.bins =
        problem.bins.resized(|size| Size { capacity: size.capacity + spare, limit: size.capacity });
    problem.effort = Effort::Fast;
    let count = (tree.total_weight() / problem.bins.largest().limit) as u32 + 2;
    let (mut bin, change, unplaced) = (1, rng.u8(10..), rng.u8(..100));
    let mut next = |_| {
        bin = if rng.u8(..) < change { rng.u32(0..=count) } else { bin };
        (rng.u8(..) >= unplaced).then_some(bin)
    };
    let current = tree.leaf_ids().map(&mut next).collect();
    let drain = if rng.u8(..4) == 0 { vec![rng.u32(0..=count)] } else { Vec::new() };
    (tree, problem, Wishes { drain, make_room: seed.is_multiple_of(2), ..Wishes::default() }, current)
}

#[test]
fn a_plan_is_safe_and_mends_all_and_a_second_is_empty() {
    let (mut mended, mut unmended) = (0, 0);
    for seed in 0..3000 {
        let (tree, problem, wishes, mut numbers) = messy(seed);
        let first = match plan(&tree, &problem, &wishes, &numbers) {
            Ok(first) => first,
            Err(error) => {
                unmended += u32::from(error == Error::NoSafeOrder);
                continue;
            }
        };
        apply(&tree, &problem, &first, &mut numbers, seed);
        if first.left != Left::default() {
            assert!(problem.bins.count().is_some() || problem.rules.pins.len() > 1, "seed {seed}");
            unmended += 1;
            continue;
        }
        mended += 1;
        let placed: Vec<u32> = numbers.iter().flatten().copied().collect();
        assert!(problems::obeys(&tree, &problem, &placed), "seed {seed}");
        assert!(!placed.iter().any(|bin| wishes.drain.contains(bin)), "seed {seed}");
        if let Bins::Exactly(count, _) = problem.bins {
            assert!(
                (1..=count).all(|bin| placed.contains(&bin) || wishes.drain.contains(&bin)),
                "seed {seed}"
            );
        }
        assert_eq!(plan(&tree, &problem, &wishes, &numbers).unwrap().moves, [], "seed {seed}");
    }
    // Two full bins cannot trade leaves one at a time, so a few of these have no safe mending.
    assert!(mended > 1500 && unmended < 50, "{mended} mended, {unmended} not");
}

#[test]
fn only_overfull_bins_give_and_no_receiver_passes_the_limit() {
    for seed in 0..1500 {
        let (tree, problem, _, before) = messy(seed);
        let size = problem.bins.largest();
        let problem = Problem::new(Bins::Open(size));
        if tree.weights().iter().any(|&weight| weight > size.limit) {
            continue;
        }
        let (plan, mut after) = (plan(&tree, &problem, &Wishes::default(), &before).unwrap(), before.clone());
        apply(&tree, &problem, &plan, &mut after, seed);
        let (loads_before, loads_after) = (loads(&tree, &before), loads(&tree, &after));
        for (from, to) in plan.moves.iter().filter_map(|&(leaf, to)| Some((before[leaf]?, to))) {
            assert!(loads_before[&from] > size.capacity, "seed {seed}");
            assert!(loads_after.get(&from).is_none_or(|&load| load <= size.limit), "seed {seed}");
            assert!(loads_after[&to] <= size.limit, "seed {seed}");
        }
    }
}

#[test]
fn budgets_hold_and_pinned_leaves_never_leave() {
    for seed in 0..2000 {
        let (tree, problem, wishes, before) = messy(seed);
        let budget = Rng::with_seed(seed).u64(0..=tree.total_weight() / 2);
        let wishes = Wishes { max_moved: Some(budget), tidy: if seed % 3 == 0 { 1000 } else { 0 }, ..wishes };
        let Ok(plan) = plan(&tree, &problem, &wishes, &before) else { continue };
        let mut after = before.clone();
        assert!(apply(&tree, &problem, &plan, &mut after, seed) <= budget, "seed {seed}");
        for &(subtree, bin) in &problem.rules.pins {
            assert!(
                tree.leaves_of(subtree).all(|leaf| before[leaf] != Some(bin) || after[leaf] == Some(bin)),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn tidying_only_improves_and_keeps_the_rules() {
    let mut improved = 0;
    for seed in 0..600 {
        let (tree, problem, wishes, mut numbers) = messy(seed);
        let Some(first) =
            plan(&tree, &problem, &wishes, &numbers).ok().filter(|plan| plan.left == Left::default())
        else {
            continue;
        };
        apply(&tree, &problem, &first, &mut numbers, seed);
        let rank = |numbers: &Numbers| (dispersal(&tree, numbers), loads(&tree, numbers).len());
        let (before, tidy) = (rank(&numbers), 1 + tree.total_weight() / (1 + seed % 5));
        let second = plan(&tree, &problem, &Wishes { tidy, ..wishes }, &numbers).unwrap();
        assert!(apply(&tree, &problem, &second, &mut numbers, seed) <= tidy, "seed {seed}");
        assert!(second.moves.is_empty() || rank(&numbers) < before, "seed {seed}");
        assert!(
            problems::obeys(&tree, &problem, &numbers.iter().flatten().copied().collect::<Vec<_>>()),
            "seed {seed}"
        );
        improved += u32::from(rank(&numbers) < before);
    }
    assert!(improved > 200, "{improved}");
}

#[test]
fn with_nothing_placed_it_is_the_packing_of_auto() {
    for seed in 0..100 {
        let (tree, problem, ..) = messy(seed);
        let fresh = solve(&tree, &problem)
            .map(|fresh| fresh.placement.bins.iter().map(|&bin| fresh.numbers[bin]).collect::<Vec<_>>());
        let plan = plan(&tree, &problem, &Wishes::default(), &vec![None; tree.leaf_count()]);
        assert_eq!(plan.map(|plan| plan.moves.iter().map(|step| step.1).collect()).ok(), fresh.ok());
    }
}

#[test]
fn the_worst_overload_is_mended_first() {
    let tree = shapes::flat(shapes::units(27));
    let numbers: Numbers = (0..27).map(|leaf| Some(if leaf < 12 { 1 } else { 2 })).collect();
    let problem = Problem::new(Bins::Open(Size::full(10)));
    let plan = plan(&tree, &problem, &Wishes { max_moved: Some(5), ..Wishes::default() }, &numbers).unwrap();
    assert!(
        plan.moves.len() == 5 && plan.moves.iter().all(|&(leaf, to)| numbers[leaf] == Some(2) && to == 3)
    );
    assert_eq!(plan.left, Left { overfull_bins: 1, overload: 2, ..Left::default() });
}

#[test]
fn a_unit_is_gathered_before_shedding_takes_its_room() {
    let (mut rows, root) = shapes::Rows::with_root();
    [6, 6, 5].into_iter().for_each(|leaves| rows.family(root, shapes::units(leaves)));
    let (tree, mut problem) = (rows.tree(), Problem::new(Bins::Open(Size::full(10))));
    problem.rules.keep_together = tree.children(tree.nodes()[tree.leaf_parents()[0]].parent).collect();
    let mut numbers: Numbers = [&[1; 12][..], &[3], &[2; 4]].concat().into_iter().map(Some).collect();
    let plan = plan(&tree, &problem, &Wishes::default(), &numbers).unwrap();
    assert_eq!(apply(&tree, &problem, &plan, &mut numbers, 0), 7);
}

/// These crawl if a step's time grows with the depth of the tree or the number of bins.
#[test]
fn deep_combs_and_many_full_bins_take_no_quadratic_time() {
    const LEAVES: u32 = 100_000;
    let (mut rows, mut node) = shapes::Rows::with_root();
    for _ in 0..LEAVES {
        rows.leaves(node, [1]);
        node = rows.node(node);
    }
    let tree = rows.tree();
    let check = |capacity, limit, bin: fn(u32) -> u32, forced: u32| {
        let problem = Problem::new(Bins::Open(Size { capacity, limit }));
        let mut numbers: Numbers = (0..LEAVES).map(|leaf| Some(bin(leaf))).collect();
        let plan = plan(&tree, &problem, &Wishes::default(), &numbers).unwrap();
        let moved = apply(&tree, &problem, &plan, &mut numbers, 0);
        assert!(plan.left == Left::default() && moved <= Weight::from(forced + forced / 4), "{moved}");
    };
    check(80_000, 80_000, |_| 1, 20_000);
    check(8, 8, |leaf| leaf % (LEAVES / 10), LEAVES / 5);
    check(2, 1, |leaf| leaf / 5 * 2 + u32::from(leaf % 5 < 3), LEAVES / 5 * 2);
}

/// Families of six leaves under one root, of which only the first few leaves are in bin 1.
fn families(count: usize, placed: usize) -> (Tree, Numbers) {
    let (mut rows, root) = shapes::Rows::with_root();
    (0..count).for_each(|_| rows.family(root, shapes::units(6)));
    (rows.tree(), (0..6 * count).map(|leaf| (leaf < placed).then_some(1)).collect())
}

#[test]
fn new_subtrees_leave_the_room_to_grow() {
    let (tree, mut numbers) = families(8, 6);
    let problem = Problem::new(Bins::Open(Size { capacity: 18, limit: 12 }));
    apply(&tree, &problem, &plan(&tree, &problem, &Wishes::default(), &numbers).unwrap(), &mut numbers, 0);
    assert_eq!(loads(&tree, &numbers).into_values().collect::<Vec<_>>(), [12; 4]);
}

#[test]
fn make_room_moves_a_placed_family_rather_than_split_it() {
    let (tree, before) = families(2, 10);
    let problem = Problem::new(Bins::Open(Size { capacity: 10, limit: 6 }));
    for (make_room, moved, cost) in [(false, false, 5), (true, true, 4)] {
        let (wishes, mut numbers) = (Wishes { make_room, ..Wishes::default() }, before.clone());
        let weight =
            apply(&tree, &problem, &plan(&tree, &problem, &wishes, &before).unwrap(), &mut numbers, 0);
        assert_eq!((weight > 0, dispersal(&tree, &numbers)), (moved, cost));
    }
}
