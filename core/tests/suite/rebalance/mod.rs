//! What every plan promises, checked by making its moves one at a time.

mod examples;
mod judge;
mod promises;
mod signing;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use sbp_core::rebalance::{Plan, Unmended, Wishes, rebalance};
use sbp_core::{BinId, Bins, Child, Effort, Error, LeafId, NodeId, Placement, Problem, Size, Tree, Weight};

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
    for (bin, weight) in numbers.iter().zip(tree.weights()) {
        if let Some(bin) = *bin {
            *loads.entry(bin).or_default() += weight;
        }
    }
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
        assert!(judge::admits(problem, to, loads[&to] - weight, weight), "seed {seed}: bin {to} is over");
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

/// A few bins with little room to spare, every option mixed, and leaves placed at random.
fn tight(seed: u64, most_leaves: usize, most_bins: u32) -> (Tree, Problem, Wishes, Numbers) {
    let mut rng = Rng::with_seed(seed ^ 0x7197);
    let (leaves, heaviest, oversize) = (rng.usize(3..=most_leaves), rng.u64(1..10), rng.u8(..8) == 0);
    let weight =
        |rng: &mut Rng| if oversize && rng.usize(..leaves) == 0 { 1000 } else { rng.u64(0..=heaviest) };
    let tree = shapes::random(&mut rng, leaves, weight);
    let count = rng.u32(2..=most_bins);
    let drain = if rng.u8(..5) == 0 { vec![rng.u32(1..=count)] } else { Vec::new() };
    let usual: Weight = tree.weights().iter().filter(|&&weight| weight < 1000).sum();
    let sharing = (u64::from(count) - drain.len() as u64 - u64::from(oversize)).max(1);
    let capacity = (usual.div_ceil(sharing) * rng.u64(100..150) / 100).max(heaviest);
    let (kind, fill) = (rng.u8(..5), [100, 100, 85, 70][rng.usize(..4)]);
    let size = |capacity| Size { capacity, limit: (capacity * fill / 100).max(1) };
    let mut problem = Problem::new(match kind {
        0 => Bins::Open(size(capacity)),
        1 => Bins::Exactly(count, Size::full(capacity)),
        2 => Bins::Exactly(count, size(capacity)),
        _ => Bins::Listed((0..count).map(|_| size(rng.u64(capacity.div_ceil(2)..=2 * capacity))).collect()),
    });
    problem.effort = Effort::Fast;
    let subtrees = |rng: &mut Rng| -> Vec<Child> {
        let any = |rng: &mut Rng| {
            if rng.bool() {
                Child::Node(NodeId::new(rng.usize(tree.nodes().len() / 2..tree.nodes().len())))
            } else {
                Child::Leaf(LeafId::new(rng.usize(..leaves)))
            }
        };
        (0..rng.usize(..6).saturating_sub(3)).map(|_| any(rng)).collect()
    };
    problem.rules.keep_together = subtrees(&mut rng);
    problem.rules.isolate = subtrees(&mut rng);
    problem.rules.pins =
        subtrees(&mut rng).into_iter().map(|subtree| (subtree, rng.u32(1..=count))).collect();
    let (found, unplaced) = (rng.u32(count - 1..=count + 1), [0, 0, 40, 100][rng.usize(..4)]);
    let place = |leaf| (leaf == 0 || rng.u8(..) >= unplaced).then(|| rng.u32(1..=found));
    let current = (0..leaves).map(place).collect();
    problem.even = kind == 1 && !oversize;
    let wishes = Wishes { drain, make_room: rng.bool(), ..Wishes::default() };
    (tree, problem, wishes, current)
}
