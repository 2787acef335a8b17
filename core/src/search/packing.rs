//! The packing that the search is working on, and the best that it has been.

use fastrand::Rng;

use super::load::Load;
use super::parts::Parts;
use super::score::{Score, Scorer};
use super::task::Task;
use crate::interrupt::{Polled, filled};
use crate::{BinId, Cost, Weight};

/// How good a packing is. Less is better, and earlier fields decide.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// What is in overflow bins.
    pub overflow: i128,
    /// What the bins lack to reach the floor.
    pub shortfall: i128,
    /// The dispersal, less what is prepaid.
    pub cost: Cost,
    /// The number of bins in use.
    pub bins: usize,
}

/// The bins and their scores, with a copy of the bins as they were at their best.
pub struct Packing {
    pub loads: Vec<Load>,
    pub scores: Vec<Score>,
    pub scorer: Scorer,
    /// The bin of each part that is a piece.
    pub owners: Vec<BinId>,
    /// The size of further bins, if any may be opened.
    more: Option<Weight>,
    floor: Weight,
    /// The position of the first overflow bin, or `usize::MAX` where further bins may be opened.
    first_overflow: usize,
    /// The real bins that hold nothing.
    empty: Vec<BinId>,
    rank: Rank,
    best: Rank,
    best_loads: Vec<Load>,
    /// The bins that differ from `best_loads`.
    changed: Vec<BinId>,
    /// For each bin, whether it is in `changed`.
    is_changed: Vec<bool>,
}

impl Packing {
    pub fn new(task: &Task, parts: &mut Parts, loads: Vec<Load>) -> Self {
        let first_overflow = if task.more.is_some() { usize::MAX } else { task.sizes.len() };
        let mut scorer = Scorer::new(task.prepaid);
        let scores: Vec<_> = loads.iter().polled().map(|load| scorer.score(parts, &load.pieces)).collect();
        let mut owners = filled(BinId::NONE, parts.all.len());
        for (bin, load) in loads.iter().enumerate().polled() {
            for &piece in &load.pieces {
                owners[piece] = BinId::new(bin);
            }
        }

        let is_empty = |&bin: &usize| loads[bin].pieces.is_empty();
        let rank = Rank {
            overflow: loads.iter().map(Load::overflow).sum(),
            shortfall: loads.iter().map(|load| load.shortfall(task.floor)).sum(),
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

    /// The best rank that the packing has had.
    pub fn best(&self) -> Rank {
        self.best
    }

    /// The real bins of the best packing, unless it had something in an overflow bin.
    pub fn into_best(self) -> Option<Vec<Load>> {
        if self.best.overflow != 0 {
            return None;
        }
        let mut loads = self.best_loads;
        loads.truncate(self.first_overflow);
        Some(loads)
    }

    pub fn overflows(&self) -> bool {
        self.rank.overflow > 0
    }

    pub fn falls_short(&self) -> bool {
        self.rank.shortfall > 0
    }

    /// The first overflow bin in use from a random one on, if there is any.
    pub fn draw_overflow_bin(&self, rng: &mut Rng) -> Option<BinId> {
        if !self.overflows() {
            return None;
        }
        let first = rng.usize(self.first_overflow..self.loads.len());
        (first..self.loads.len()).find(|&bin| !self.loads[bin].pieces.is_empty()).map(BinId::new)
    }

    /// A random empty bin. If there is none, one is opened where the task allows it.
    pub fn draw_empty_bin(&mut self, rng: &mut Rng) -> Option<BinId> {
        if self.empty.is_empty()
            && let Some(size) = self.more
        {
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
            for &piece in &self.loads[bin].pieces {
                self.owners[piece] = BinId::NONE;
            }
        }
        for ((&bin, new), &score) in bins.iter().zip(loads).zip(scores) {
            self.swap_bin(parts, bin, new, score);
        }

        if self.rank < self.best {
            self.best = self.rank;
            for bin in self.changed.drain(..) {
                self.best_loads[bin].clone_from(&self.loads[bin]);
                self.is_changed[bin] = false;
            }
        }
    }

    /// Swaps the contents of one bin with `new`, whose score is given, and brings the rank up to date.
    fn swap_bin(&mut self, parts: &mut Parts, bin: BinId, new: &mut Load, score: Score) {
        for &piece in &new.pieces {
            self.owners[piece] = bin;
        }

        let old = &self.loads[bin];
        let was_used = !old.pieces.is_empty();
        let is_used = !new.pieces.is_empty();
        self.rank.overflow += new.overflow() - old.overflow();
        self.rank.shortfall += new.shortfall(self.floor) - old.shortfall(self.floor);
        self.rank.cost = self.rank.cost - self.scores[bin].cost + score.cost;
        self.rank.bins = self.rank.bins + usize::from(is_used) - usize::from(was_used);
        if is_used && !was_used {
            parts.work += self.empty.len() as u64 / 16;
            self.empty.retain(|&other| other != bin);
        } else if was_used && !is_used && !new.is_overflow {
            self.empty.push(bin);
        }

        std::mem::swap(&mut self.loads[bin], new);
        self.scores[bin] = score;
        if !self.is_changed[bin] {
            self.is_changed[bin] = true;
            self.changed.push(bin);
        }
    }
}
