//! Budgets, limits and tidying, on random problems.

use sbp_core::auto::solve;

use super::*;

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
            plan(&tree, &problem, &wishes, &numbers).ok().filter(|plan| plan.left == Unmended::default())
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
