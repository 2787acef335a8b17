//! How the rows lie, or will: the load of each bin, and the dispersal.

use std::collections::BTreeMap;

use sbp_core::decimal::{Decimal, Unit};
use sbp_core::{Bins, Cost, Weight, dispersal};

use super::survey::Survey;
use crate::layout::Move;
use crate::packing::resolve::Oversize;
use crate::packing::solve;

#[derive(Clone, Copy, Default)]
pub struct Load {
    pub weight: Weight,
    pub rows: u64,
}

#[derive(Clone)]
pub struct Tally {
    pub unit: Unit,
    pub loads: BTreeMap<i32, Load>,
    /// The leaves that have no bin.
    pub unplaced: u64,
    /// The dispersal, and a lower bound on it: that each node needs as many bins as its weight fills.
    pub score: [Decimal; 2],
    bins: Bins,
    oversize: Oversize,
}

impl Tally {
    pub fn as_found(survey: &Survey) -> Self {
        Self::new(survey, &survey.data().tree.leaf_ids().map(|leaf| survey.bin(leaf)).collect::<Vec<_>>())
    }

    /// With the leaves in these bins.
    pub fn new(survey: &Survey, of_leaves: &[Option<i32>]) -> Self {
        let (data, bins) = (survey.data(), solve::bins(survey.request, survey.data()));
        let (tree, capacity) = (&data.tree, bins.largest().capacity.max(1));
        let (mut loads, mut unplaced, mut needs) = (BTreeMap::<i32, Load>::new(), 0, vec![0]);
        for leaf in tree.leaf_ids() {
            let sum = survey.sum(leaf);
            match of_leaves[leaf].filter(|&bin| bin >= 0).map(|bin| loads.entry(bin).or_default()) {
                Some(load) => *load = Load { weight: load.weight + sum.weight, rows: load.rows + sum.rows },
                None => unplaced += sum.rows,
            }
            // A row that is heavier than a bin fills just one.
            needs.push(needs[leaf.index()] + if sum.heaviest > capacity { capacity } else { sum.weight });
        }
        let (placement, _) = solve::numbered(|| {
            tree.leaf_ids().map(|leaf| of_leaves[leaf].and_then(|bin| bin.try_into().ok()))
        });
        let (by_node, mut score) = (dispersal::by_node(tree, &placement), [0 as Cost; 2]);
        for node in tree.top_down().filter(|_| tree.leaf_count() > 0) {
            let (leaves, cost) = (tree.nodes()[node].leaves(), survey.cost(node));
            let need = (needs[leaves.end] - needs[leaves.start]).saturating_sub(if data.unit.exact {
                0
            } else {
                leaves.len() as Weight
            });
            score = [
                score[0] + cost * Cost::from(by_node[node]),
                score[1] + cost * need.div_ceil(capacity).max(1),
            ];
        }
        let (score, oversize) =
            (score.map(|cost| data.cost_unit.times(cost)), survey.request.options.oversize);
        Self { unit: data.unit, loads, unplaced, score, bins, oversize }
    }

    pub fn load(&self, bin: i32) -> Load {
        self.loads.get(&bin).copied().unwrap_or_default()
    }

    pub fn capacity(&self, bin: i32) -> Weight {
        self.bins.size(bin as u32).unwrap_or(self.bins.largest()).capacity
    }

    pub fn overfull(&self) -> impl Iterator<Item = i32> {
        let is_excused = |load: &Load| {
            self.oversize == Oversize::Isolate && load.rows == 1 && load.weight > self.bins.largest().capacity
        };
        self.loads
            .iter()
            .filter(move |&(&bin, load)| load.weight > self.capacity(bin) && !is_excused(load))
            .map(|it| *it.0)
    }

    pub fn weights(&self) -> impl Iterator<Item = (i32, Decimal)> {
        self.loads.iter().map(|(&bin, load)| (bin, self.unit.times(load.weight)))
    }

    /// Those of some moves, by position, for which there is room when they are made in turn.
    pub fn admitted(&self, moves: &[Move], chosen: impl Iterator<Item = usize>) -> Vec<usize> {
        let mut ledger = self.clone();
        chosen.filter(|&at| ledger.admits(&moves[at]).then(|| ledger.apply(&moves[at])).is_some()).collect()
    }

    fn admits(&self, it: &Move) -> bool {
        let load = self.load(it.to);
        let rounding = if self.unit.exact { 0 } else { load.rows + 1 };
        it.to < 0 || load.rows == 0 || load.weight + it.weight <= self.capacity(it.to) + rounding
    }

    /// Counts a row out of its old bin.
    pub fn take(&mut self, it: &Move) {
        if let Some(load) = it.from.and_then(|from| self.loads.get_mut(&from)).filter(|_| it.to >= 0) {
            *load = Load { weight: load.weight.saturating_sub(it.weight), rows: load.rows.saturating_sub(1) };
        }
    }

    /// Counts a row out of its old bin and into its new one.
    pub fn apply(&mut self, it: &Move) {
        self.take(it);
        if it.to >= 0 {
            let load = self.loads.entry(it.to).or_default();
            *load = Load { weight: load.weight + it.weight, rows: load.rows + 1 };
        }
    }
}
