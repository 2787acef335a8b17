//! Random problems with rules, and the plain meaning of those rules.

use std::collections::BTreeSet;

use fastrand::Rng;
use sbp_core::{BinId, Bins, Child, Cost, LeafId, NodeId, Problem, Size, Tree, Weight};

use crate::{oracle, shapes};

pub fn random(seed: u64, most_leaves: usize) -> (Tree, Problem) {
    let (mut tree, capacity) = shapes::small(seed, most_leaves);
    let mut rng = Rng::with_seed(!seed);
    if rng.u8(..4) == 0 {
        tree.set_costs(|row| u64::from(row.0 % 5));
    }
    let enough = (tree.total_weight() / capacity) as u32 + rng.u32(1..4);
    let mut problem = Problem::new(match rng.u8(..4) {
        0 => Bins::Exactly(enough, Size::full(capacity)),
        1 => Bins::Listed(
            (0..enough)
                .map(|bin| Size::full(if bin == 0 { capacity } else { rng.u64(1..2 * capacity) }))
                .collect(),
        ),
        _ => Bins::Open(Size::full(capacity)),
    });
    let subtrees = |rng: &mut Rng| -> Vec<Child> {
        let any = |rng: &mut Rng| {
            if rng.bool() {
                Child::Node(NodeId::new(rng.usize(tree.nodes().len() / 2..tree.nodes().len())))
            } else {
                Child::Leaf(LeafId::new(rng.usize(..tree.leaf_count())))
            }
        };
        (0..rng.usize(..6).saturating_sub(3)).map(|_| any(rng)).collect()
    };
    problem.rules.keep_together = subtrees(&mut rng);
    problem.rules.isolate = subtrees(&mut rng);
    problem.rules.pins =
        subtrees(&mut rng).into_iter().map(|subtree| (subtree, rng.u32(1..=enough))).collect();
    (tree, problem)
}

/// Whether leaves in the bins of these numbers keep to the rules and to the capacities.
pub fn obeys(tree: &Tree, problem: &Problem, numbers: &[u32]) -> bool {
    let inside = |subtree: Child| numbers[tree.leaves_of(subtree)].iter().copied().collect::<BTreeSet<_>>();
    let alone = |subtree: Child| {
        let bins = inside(subtree);
        (0..numbers.len())
            .all(|leaf| tree.leaves_of(subtree).contains(&leaf) || !bins.contains(&numbers[leaf]))
    };
    let fits =
        |&bin: &u32| problem.bins.size(bin).is_some_and(|size| load(tree, numbers, bin) <= size.capacity);
    let rules = &problem.rules;
    numbers.iter().collect::<BTreeSet<_>>().into_iter().all(fits)
        && rules.keep_together.iter().all(|&subtree| inside(subtree).len() == 1)
        && rules.isolate.iter().all(|&subtree| alone(subtree))
        && rules.pins.iter().all(|&(subtree, bin)| inside(subtree) == BTreeSet::from([bin]))
}

pub fn load(tree: &Tree, numbers: &[u32], bin: u32) -> Weight {
    numbers.iter().zip(tree.weights()).filter(|(number, _)| **number == bin).map(|(_, weight)| weight).sum()
}

/// The least cost of any packing, by trying every grouping of the leaves.
pub fn optimum(tree: &Tree, problem: &Problem) -> Option<Cost> {
    let mut best: Option<Cost> = None;
    oracle::for_each_packing(tree, problem.bins.largest().capacity, &mut |groups| {
        let count = groups.iter().map(|group| group.0 + 1).max().unwrap();
        if !matches!(problem.bins, Bins::Exactly(exactly, _) if exactly != count)
            && number(tree, problem, groups, count).is_some_and(|numbers| obeys(tree, problem, &numbers))
        {
            best = best.into_iter().chain([oracle::dispersal(tree, groups)]).min();
        }
    });
    best
}

/// Pinned groups take their bins; then the heaviest group takes the largest bin left, and so on.
fn number(tree: &Tree, problem: &Problem, groups: &[BinId], count: u32) -> Option<Vec<u32>> {
    let mut numbers = vec![0; count as usize];
    for &(subtree, bin) in &problem.rules.pins {
        numbers[groups[tree.leaves_of(subtree).start]] = bin;
    }
    let mut free: Vec<u32> =
        (1..=problem.bins.count().unwrap_or(count)).filter(|bin| !numbers.contains(bin)).collect();
    free.sort_by_key(|&bin| problem.bins.size(bin));
    let ids: Vec<u32> = groups.iter().map(|group| group.0).collect();
    let mut rest: Vec<u32> = (0..count).filter(|&group| numbers[group as usize] == 0).collect();
    rest.sort_by_key(|&group| std::cmp::Reverse(load(tree, &ids, group)));
    for group in rest {
        numbers[group as usize] = free.pop()?;
    }
    (numbers.iter().collect::<BTreeSet<_>>().len() == numbers.len())
        .then(|| groups.iter().map(|&group| numbers[group]).collect())
}
