//! What a sound placement and a safe plan are, in code that shares nothing with the rebalancer.

use super::*;

/// Whether a leaf may enter a bin that holds `load`. One that is above every capacity needs an empty bin.
pub fn admits(problem: &Problem, bin: u32, load: Weight, weight: Weight) -> bool {
    let oversize = weight > problem.bins.largest().capacity;
    problem.bins.size(bin).is_some_and(|size| load + weight <= size.capacity || (oversize && load == 0))
}

pub fn is_sound(tree: &Tree, problem: &Problem, wishes: &Wishes, numbers: &Numbers) -> bool {
    let Some(placed) = numbers.iter().copied().collect::<Option<Vec<u32>>>() else { return false };
    let holds = |(bin, load): (u32, Weight)| {
        let alone = placed.iter().filter(|&&other| other == bin).count() == 1;
        !wishes.drain.contains(&bin)
            && if alone { admits(problem, bin, 0, load) } else { admits(problem, bin, load, 0) }
    };
    let exactly = if let Bins::Exactly(count, _) = problem.bins { count } else { 0 };
    let boundless = || Problem { bins: Bins::Open(Size::full(Weight::MAX)), ..problem.clone() };
    (1..=exactly).all(|bin| placed.contains(&bin) || wishes.drain.contains(&bin))
        && loads(tree, numbers).into_iter().all(holds)
        && problems::obeys(tree, &boundless(), &placed)
}

/// Whether safe moves, at most one for each leaf and to one of `bins`, reach a placement that is
/// `wanted`. It tries every such sequence.
pub fn can_reach(
    tree: &Tree,
    problem: &Problem,
    start: &Numbers,
    bins: &[u32],
    wanted: impl Fn(&Numbers) -> bool,
) -> bool {
    let (mut seen, mut stack) = (BTreeSet::new(), vec![start.clone()]);
    while let Some(numbers) = stack.pop() {
        if wanted(&numbers) {
            return true;
        }
        let loads = loads(tree, &numbers);
        for leaf in (0..start.len()).filter(|&leaf| numbers[leaf] == start[leaf]) {
            for &bin in bins {
                if admits(problem, bin, loads.get(&bin).copied().unwrap_or(0), tree.weights()[leaf]) {
                    let mut next = numbers.clone();
                    next[leaf] = Some(bin);
                    stack.extend(seen.insert(next.clone()).then_some(next));
                }
            }
        }
    }
    false
}

/// Whether the moves of a plan but one, in their order, are safe.
pub fn is_safe_without(
    tree: &Tree,
    problem: &Problem,
    plan: &Plan,
    start: &Numbers,
    left_out: LeafId,
) -> bool {
    let mut numbers = start.clone();
    plan.moves.iter().filter(|step| step.0 != left_out).all(|&(leaf, to)| {
        let load = loads(tree, &numbers).get(&to).copied().unwrap_or(0);
        numbers[leaf] = Some(to);
        admits(problem, to, load, tree.weights()[leaf])
    })
}
