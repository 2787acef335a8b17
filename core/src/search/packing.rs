//! The packing that the search is working on, and the best that it has been.

use fastrand::Rng;

use super::Task;
use super::carve::Load;
use super::parts::Parts;
use super::score::{Score, Scorer};
use crate::interrupt::{Polled, filled};
use crate::{BinId, Cost, Weight};

/// What is in overflow bins, then the cost, then the bins in use. Less is better.
pub type Rank = (i128, Cost, usize);

pub struct Packing {
    pub loads: Vec<Load>,
    pub scores: Vec<Score>,
    pub scorer: Scorer,
    /// The bin of each part that is a piece.
    pub owners: Vec<BinId>,
    /// The size of further bins, if any may be opened.
    more: Option<Weight>,
    /// Bins from here on do not exist. They hold what has not been fitted into the others yet.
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
        let mut scorer = Scorer::default();
        let scores: Vec<_> = loads.iter().polled().map(|load| scorer.score(parts, &load.pieces)).collect();
        let mut owners = filled(BinId::NONE, parts.all.len());
        for (bin, load) in loads.iter().enumerate().polled() {
            load.pieces.iter().for_each(|&piece| owners[piece] = BinId::new(bin));
        }
        let is_empty = |&bin: &usize| loads[bin].pieces.is_empty();
        let rank = (
            loads.iter().skip(first_overflow).map(Load::presence).sum(),
            scores.iter().map(|score| score.cost).sum(),
            loads.len() - (0..loads.len()).filter(is_empty).count(),
        );
        Self {
            empty: (0..loads.len().min(first_overflow)).filter(is_empty).map(BinId::new).collect(),
            best_loads: loads.iter().polled().cloned().collect(),
            is_changed: filled(false, loads.len()),
            changed: Vec::new(),
            more: task.more,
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
        (self.best.0 == 0).then_some(loads)
    }

    pub fn overflows(&self) -> bool {
        self.rank.0 > 0
    }

    pub fn is_overflow(&self, bin: BinId) -> bool {
        bin.index() >= self.first_overflow
    }

    pub fn an_overflow(&self, rng: &mut Rng) -> Option<BinId> {
        let bin = self.overflows().then(|| BinId::new(rng.usize(self.first_overflow..self.loads.len())));
        bin.filter(|&bin| !self.loads[bin].pieces.is_empty())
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
            if self.is_overflow(bin) {
                self.rank.0 += new.presence() - self.loads[bin].presence();
            } else if is_used && !was_used {
                parts.work += self.empty.len() as u64 / 16;
                self.empty.retain(|&other| other != bin);
            } else if was_used && !is_used {
                self.empty.push(bin);
            }
            self.rank.1 = self.rank.1 - self.scores[bin].cost + score.cost;
            self.rank.2 = self.rank.2 + usize::from(is_used) - usize::from(was_used);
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
