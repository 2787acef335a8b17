//! Placements whose right plan is known.

use super::*;

#[test]
fn the_worst_overload_is_mended_first() {
    let tree = shapes::flat(shapes::units(27));
    let numbers: Numbers = (0..27).map(|leaf| Some(if leaf < 12 { 1 } else { 2 })).collect();
    let problem = Problem::new(Bins::Open(Size::full(10)));
    let plan = plan(&tree, &problem, &Wishes { max_moved: Some(5), ..Wishes::default() }, &numbers).unwrap();
    assert!(
        plan.moves.len() == 5 && plan.moves.iter().all(|&(leaf, to)| numbers[leaf] == Some(2) && to == 3)
    );
    assert_eq!(plan.left, Unmended { overfull_bins: 1, overload: 2, ..Unmended::default() });
}

#[test]
fn a_unit_is_gathered_before_shedding_takes_its_room() {
    let (mut rows, root) = shapes::Rows::with_root();
    for leaves in [6, 6, 5] {
        rows.family(root, shapes::units(leaves));
    }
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
        assert!(plan.left == Unmended::default() && moved <= Weight::from(forced + forced / 4), "{moved}");
    };
    check(80_000, 80_000, |_| 1, 20_000);
    check(8, 8, |leaf| leaf % (LEAVES / 10), LEAVES / 5);
    check(2, 1, |leaf| leaf / 5 * 2 + u32::from(leaf % 5 < 3), LEAVES / 5 * 2);
}

/// These crawl if weightless leaves, which fit when nothing else does, take a step for each family.
#[test]
fn weightless_leaves_take_no_quadratic_time() {
    const FAMILIES: usize = 30_000;
    for (weight, max_moved, undrained) in [(0, None, 0), (1, Some(100), FAMILIES - 100)] {
        let (mut rows, root) = shapes::Rows::with_root();
        for _ in 0..FAMILIES {
            rows.family(root, [weight, 0]);
        }
        let (tree, problem) = (rows.tree(), Problem::new(Bins::Open(Size::full(FAMILIES as Weight))));
        let mut numbers = vec![Some(1); 2 * FAMILIES];
        let wishes = Wishes { drain: vec![1], max_moved, ..Wishes::default() };
        let plan = plan(&tree, &problem, &wishes, &numbers).unwrap();
        apply(&tree, &problem, &plan, &mut numbers, 0);
        assert_eq!(plan.left.undrained, undrained);
    }
}

/// Families of six leaves under one root, of which only the first few leaves are in bin 1.
fn families(count: usize, placed: usize) -> (Tree, Numbers) {
    let (mut rows, root) = shapes::Rows::with_root();
    for _ in 0..count {
        rows.family(root, shapes::units(6));
    }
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

#[test]
fn an_oversize_leaf_takes_the_bin_that_a_weightless_one_gives_up() {
    let (tree, problem, wishes, mut numbers) = tight(1809, 7, 4);
    assert_eq!(tree.weights(), [5, 2, 0, 1000, 2]);
    let plan = plan(&tree, &problem, &wishes, &numbers).unwrap();
    apply(&tree, &problem, &plan, &mut numbers, 0);
    assert!(judge::is_sound(&tree, &problem, &wishes, &numbers));
}
