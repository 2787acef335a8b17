//! What an operator needs before signing a plan: it is complete if any is, it is final, and it wastes no move.

use super::judge::{can_reach, is_safe_without, is_sound};
use super::*;

type Case = (Tree, Problem, Wishes, Numbers);

/// Small and tight, larger and tight, and large with room to spare.
fn cases() -> impl Iterator<Item = (u64, Case)> {
    let case = |seed: u64| match seed % 3 {
        0 => tight(seed, 8, 4),
        1 => tight(seed, 40, 8),
        _ => messy(seed),
    };
    (0..2400).map(move |seed| (seed, case(seed)))
}

#[test]
fn a_plan_is_safe_says_what_is_left_and_a_second_is_empty() {
    for (seed, (tree, problem, wishes, mut numbers)) in cases() {
        let Ok(first) = plan(&tree, &problem, &wishes, &numbers) else { continue };
        apply(&tree, &problem, &first, &mut numbers, seed);
        assert_eq!(
            is_sound(&tree, &problem, &wishes, &numbers),
            first.left == Unmended::default(),
            "seed {seed}"
        );
        let second = plan(&tree, &problem, &wishes, &numbers).unwrap();
        assert_eq!((second.moves, second.left), (Vec::new(), first.left), "seed {seed}");
    }
}

/// Few bins and few leaves, of which some could only help by moving twice.
#[test]
fn a_second_call_is_empty_where_two_calls_would_get_further() {
    for seed in 0..4000 {
        let (tree, problem, wishes, mut numbers) = tight(seed, 6, 3);
        let Ok(first) = plan(&tree, &problem, &wishes, &numbers) else { continue };
        apply(&tree, &problem, &first, &mut numbers, seed);
        assert_eq!(plan(&tree, &problem, &wishes, &numbers).unwrap().moves, [], "seed {seed}");
    }
}

#[test]
fn placements_with_room_to_spare_are_mended() {
    let (mut mended, mut unmended) = (0, 0);
    for seed in 0..3000 {
        let (tree, problem, wishes, numbers) = messy(seed);
        match plan(&tree, &problem, &wishes, &numbers).map(|plan| plan.left) {
            Ok(left) if left == Unmended::default() => mended += 1,
            Ok(_) | Err(Error::NoSafeOrder) => {
                assert!(problem.bins.count().is_some() || problem.rules.pins.len() > 1, "seed {seed}");
                unmended += 1;
            }
            Err(_) => {}
        }
    }
    // Two full bins cannot trade leaves one at a time, so a few of these have no safe mending.
    assert!(mended > 1500 && unmended <= 2, "{mended} mended, {unmended} not");
}

#[test]
fn a_complete_plan_is_found_wherever_there_is_one() {
    let (mut mended, mut hopeless) = (0, 0);
    for seed in 0..4000 {
        let (tree, problem, mut wishes, before) = tight(seed, 7, 4);
        wishes.max_moved = (seed % 4 == 0).then(|| Rng::with_seed(seed).u64(..20));
        let mut after = before.clone();
        match plan(&tree, &problem, &wishes, &before) {
            Ok(plan) => _ = apply(&tree, &problem, &plan, &mut after, seed),
            Err(Error::NoSafeOrder | Error::NotFound) => {}
            Err(_) => continue,
        }
        if is_sound(&tree, &problem, &wishes, &after) {
            mended += 1;
            continue;
        }
        let wanted = |numbers: &Numbers| {
            let moved =
                (0..before.len()).filter(|&leaf| before[leaf].is_some() && before[leaf] != numbers[leaf]);
            let moved: Weight = moved.map(|leaf| tree.weights()[leaf]).sum();
            wishes.max_moved.is_none_or(|most| moved <= most) && is_sound(&tree, &problem, &wishes, numbers)
        };
        let bins = (1..=problem.bins.count().unwrap_or(5)).filter(|bin| !wishes.drain.contains(bin));
        let bins: Vec<_> = bins.collect();
        assert!(!can_reach(&tree, &problem, &before, &bins, wanted), "seed {seed}");
        hopeless += 1;
    }
    assert!(mended > 1500 && hopeless > 20, "{mended} mended, {hopeless} could not be");
}

#[test]
fn no_move_can_be_left_out() {
    for (seed, (tree, problem, wishes, before)) in cases() {
        let Ok(plan) = plan(&tree, &problem, &wishes, &before) else { continue };
        let mut after = before.clone();
        apply(&tree, &problem, &plan, &mut after, seed);
        let (cost, loads) = (dispersal(&tree, &after), loads(&tree, &after));
        let load = |bin| loads.get(&bin).copied().unwrap_or(0);
        for (leaf, from, to) in plan.moves.iter().filter_map(|&(leaf, to)| Some((leaf, before[leaf]?, to))) {
            let (weight, mut without) = (tree.weights()[leaf], after.clone());
            without[leaf] = Some(from);
            // The goal of a bin that gives is its limit, which is about the mean if loads should be even.
            let mean = || tree.total_weight() / loads.len() as u64;
            let goal =
                problem.bins.size(from).map_or(0, |size| if problem.even { mean() } else { size.limit });
            let is_added = matches!(problem.bins, Bins::Exactly(..)) && !before.contains(&Some(to));
            let fills = is_added && load(to) - weight < load(from) + weight;
            let needless = load(from) + weight <= goal
                && !fills
                && is_sound(&tree, &problem, &wishes, &without)
                && dispersal(&tree, &without) <= cost
                && is_safe_without(&tree, &problem, &plan, &before, leaf);
            assert!(!needless, "seed {seed}: {leaf:?}");
        }
    }
}

#[test]
fn making_room_moves_more_only_for_less_dispersal() {
    for (seed, (tree, problem, wishes, before)) in cases() {
        let outcome = |make_room| {
            let plan = plan(&tree, &problem, &Wishes { make_room, ..wishes.clone() }, &before).ok()?;
            let mut after = before.clone();
            let moved = apply(&tree, &problem, &plan, &mut after, seed);
            (plan.left == Unmended::default()).then(|| (moved, dispersal(&tree, &after)))
        };
        if let Some((with, without)) = outcome(true).zip(outcome(false)) {
            assert!(with.0 <= without.0 || with.1 < without.1, "seed {seed}");
        }
    }
}

#[test]
fn a_weightless_newcomer_has_no_emptier_bin_that_is_as_near() {
    for (seed, (tree, problem, wishes, before)) in cases() {
        let Ok(plan) = plan(&tree, &problem, &wishes, &before) else { continue };
        let mut after = before.clone();
        apply(&tree, &problem, &plan, &mut after, seed);
        let weightless = || tree.leaf_ids().filter(|&leaf| tree.weights()[leaf] == 0);
        let count = |bin| weightless().filter(|&leaf| after[leaf] == bin).count();
        for leaf in weightless().filter(|&leaf| before[leaf].is_none()) {
            let relatives =
                tree.nodes()[tree.leaf_parents()[leaf]].leaves().filter(|&other| before[other].is_some());
            for bin in relatives.map(|other| after[other]).collect::<BTreeSet<_>>() {
                let mut other = after.clone();
                other[leaf] = bin;
                let is_emptier = count(bin) + 1 < count(after[leaf]);
                assert!(!is_emptier || !is_sound(&tree, &problem, &wishes, &other), "seed {seed}: {leaf:?}");
            }
        }
    }
}
