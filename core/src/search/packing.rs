//! The packing that the search is working on, and the best that it has been.

use fastrand::Rng;

use super::Task;
use super::carve::Load;
use super::parts::Parts;
use super::score::{Score, Scorer};
use crate::interrupt::{Polled, filled};
use crate::{BinId, Cost, Weight};

/// How good a packing is. Less is better, and earlier fields decide.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// What is in overflow bins.
    pub overflow: i128,
    /// What the bins lack to reach the floor.
    pub shortfall: i128,
    /// Less what is prepaid.
    pub cost: Cost,
    pub bins: usize,
}

pub struct Packing {
    pub loads: Vec<Load>,
    pub scores: Vec<Score>,
    pub scorer: Scorer,
    /// The bin of each part that is a piece.
    pub owners: Vec<BinId>,
    /// The size of further bins, if any may be opened.
    more: Option<Weight>,
    floor: Weight,
    first_overflow: usize,
    empty: Vec<BinId>,
    rank: Rank,
    best: Rank,
    best_loads: Vec<Load>,
    /// The bins that differ from `best_loads`.
    changed: Vec<BinId>,
    is_changed: Vec<bool>,
}

impl Packing {
    pub fn new(task: &Task, parts: &mut Parts, loads: Vec<Load>) -> Self {
        let first_overflow = if task.more.is_some() { usize::MAX } else { task.sizes.len() };
        let mut scorer = Scorer::new(task.prepaid);
        let scores: Vec<_> = loads.iter().polled().map(|load| scorer.score(parts, &load.pieces)).collect();
        let mut owners = filled(BinId::NONE, parts.all.len());
        for (bin, load) in loads.iter().enumerate().polled() {
            load.pieces.iter().for_each(|&piece| owners[piece] = BinId::new(bin));
        }
        let is_empty = |&bin: &usize| loads[bin].pieces.is_empty();
        let rank = Rank {
            overflow: loads.iter().map(|load| load.faults(task.floor).0).sum(),
            shortfall: loads.iter().map(|load| load.faults(task.floor).1).sum(),
            cost: scores.iter().map(|score| score.cost).sum(),
            bins: loads.len() - (0..loads.len()).filter(is_empty).count(),
        };
        Self {
            empty: (0..loads.len().min(first_overflow)).filter(is_empty).map(BinId::new).collect(),
            best_loads: loads.iter().polled().cloned().collect(),
            is_changed: filled(false, loads.len()),
            changed: Vec::new(),
            more: task.more,
            floor: task.floor,
            best: rank,
            rank,
            first_overflow,
            scorer,
            loads,
            scores,
            owners,
        }
    }

    pub fn best(&self) -> Rank {
        self.best
    }

    pub fn into_best(self) -> Option<Vec<Load>> {
        let mut loads = self.best_loads;
        loads.truncate(self.first_overflow);
        (self.best.overflow == 0).then_some(loads)
    }

    pub fn overflows(&self) -> bool {
        self.rank.overflow > 0
    }

    pub fn falls_short(&self) -> bool {
        self.rank.shortfall > 0
    }

    pub fn an_overflow(&self, rng: &mut Rng) -> Option<BinId> {
        let mut bins =
            self.overflows().then(|| rng.usize(self.first_overflow..self.loads.len()))?..self.loads.len();
        bins.find(|&bin| !self.loads[bin].pieces.is_empty()).map(BinId::new)
    }

    pub fn an_empty_bin(&mut self, rng: &mut Rng) -> Option<BinId> {
        if let Some(size) = self.more.filter(|_| self.empty.is_empty()) {
            self.empty.push(BinId::new(self.loads.len()));
            self.loads.push(Load::of_size(size));
            self.best_loads.push(Load::of_size(size));
            self.scores.push(Score::default());
            self.is_changed.push(false);
        }
        rng.choice(&self.empty).copied()
    }

    /// Swaps the contents of `bins` with `loads`.
    pub fn replace(&mut self, parts: &mut Parts, bins: &[BinId], loads: &mut [Load], scores: &[Score]) {
        self.owners.resize(parts.all.len(), BinId::NONE);
        for &bin in bins {
            self.loads[bin].pieces.iter().for_each(|&piece| self.owners[piece] = BinId::NONE);
        }
        for ((&bin, new), &score) in bins.iter().zip(loads).zip(scores) {
            new.pieces.iter().for_each(|&piece| self.owners[piece] = bin);
            let (was_used, is_used) = (!self.loads[bin].pieces.is_empty(), !new.pieces.is_empty());
            let (before, after) = (self.loads[bin].faults(self.floor), new.faults(self.floor));
            self.rank.overflow += after.0 - before.0;
            self.rank.shortfall += after.1 - before.1;
            if is_used && !was_used {
                parts.work += self.empty.len() as u64 / 16;
                self.empty.retain(|&other| other != bin);
            } else if was_used && !is_used && !new.is_overflow {
                self.empty.push(bin);
            }
            self.rank.cost = self.rank.cost - self.scores[bin].cost + score.cost;
            self.rank.bins = self.rank.bins + usize::from(is_used) - usize::from(was_used);
            std::mem::swap(&mut self.loads[bin], new);
            self.scores[bin] = score;
            if !std::mem::replace(&mut self.is_changed[bin], true) {
                self.changed.push(bin);
            }
        }
        if self.rank < self.best {
            self.best = self.rank;
            for bin in self.changed.drain(..) {
                self.best_loads[bin].clone_from(&self.loads[bin]);
                self.is_changed[bin] = false;
            }
        }
    }
}
