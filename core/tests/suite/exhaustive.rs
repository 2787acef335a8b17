//! The optimum of a problem of up to 15 leaves, from the plain meaning of its options: every set of
//! leaves is tried in every bin.

use sbp_core::{Bins, Child, Cost, Problem, Tree, Weight};

const NONE: Cost = Cost::MAX / 4;

struct Judge<'a> {
    tree: &'a Tree,
    problem: &'a Problem,
}

impl Judge<'_> {
    fn set(&self, subtree: Child) -> usize {
        self.tree.leaves_of(subtree).map(|leaf| 1 << leaf).sum()
    }

    fn weight(&self, set: usize) -> Weight {
        self.tree.leaf_ids().filter(|leaf| set >> leaf.0 & 1 == 1).map(|leaf| self.tree.weights()[leaf]).sum()
    }

    /// The set with all that the rules hold together with it.
    fn closure(&self, set: usize) -> usize {
        let rules = &self.problem.rules;
        let wholes = rules.keep_together.iter().chain(rules.pins.iter().map(|pin| &pin.0));
        wholes
            .map(|&subtree| self.set(subtree))
            .filter(|whole| whole & set != 0)
            .fold(set, |all, whole| all | whole)
    }

    /// What each set costs in the bin of this number, if it keeps to the rules, the limit and the floor.
    fn costs(&self, number: u32, floor: Weight) -> Vec<Cost> {
        let (rules, bins) = (&self.problem.rules, &self.problem.bins);
        let pinned = |here: bool| {
            let pins = rules.pins.iter().filter(|pin| (pin.1 == number) == here);
            self.closure(pins.fold(0, |set, pin| set | self.set(pin.0)))
        };
        let (here, elsewhere, size, largest) =
            (pinned(true), pinned(false), bins.size(number).unwrap(), bins.largest());
        let nodes: Vec<_> =
            self.tree.top_down().map(|node| (self.set(Child::Node(node)), self.tree.cost(node))).collect();
        let cost = |set: usize| {
            let weight = self.weight(set);
            let is_one_unit = set != 0 && here == 0 && set == self.closure(1 << set.trailing_zeros());
            let fits = weight <= size.limit.max(self.weight(here)).min(size.capacity)
                || (is_one_unit && weight > largest.limit && weight <= size.capacity)
                || (is_one_unit && weight > largest.capacity && set.is_power_of_two());
            let allowed = fits
                && weight >= floor
                && set & (here | elsewhere) == here
                && here & elsewhere == 0
                && set == self.closure(set)
                && (set != 0 || !matches!(bins, Bins::Exactly(..)))
                && rules.isolate.iter().all(|&subtree| [0, set].contains(&(set & self.set(subtree))));
            if allowed {
                nodes.iter().filter(|node| node.0 & set != 0).map(|node| node.1).sum()
            } else {
                NONE
            }
        };
        (0..1 << self.tree.leaf_count()).map(cost).collect()
    }
}

/// The least cost of a packing that keeps to `fill` as far as single leaves and pins let it, with no bin
/// below `floor`.
pub fn optimum(tree: &Tree, problem: &Problem, floor: Weight) -> Option<Cost> {
    let (judge, all) = (Judge { tree, problem }, (1usize << tree.leaf_count()) - 1);
    let subsets = |of: usize| std::iter::successors(Some(of), move |&set| Some(set.checked_sub(1)? & of));
    let last_pinned = problem.rules.pins.iter().map(|pin| pin.1).max().unwrap_or(0);
    let mut best = vec![NONE; all + 1];
    best[0] = 0;
    if problem.bins.count().is_none() {
        let costs = judge.costs(last_pinned + 1, floor);
        for set in 1..=all {
            let first = 1 << set.trailing_zeros();
            let split = |others: usize| costs[others | first] + best[set ^ others ^ first];
            best[set] = subsets(set ^ first).map(split).fold(NONE, Cost::min);
        }
    }
    for number in 1..=problem.bins.count().unwrap_or(last_pinned) {
        let mut next = vec![NONE; all + 1];
        for (set, cost) in judge.costs(number, floor).into_iter().enumerate().filter(|set| set.1 < NONE) {
            for rest in subsets(all ^ set) {
                next[rest | set] = next[rest | set].min(cost + best[rest]);
            }
        }
        best = next;
    }
    Some(best[all]).filter(|&cost| cost < NONE)
}
