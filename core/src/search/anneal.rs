//! Improves a packing: pours out a few neighbouring bins, carves them anew, and keeps the result by
//! simulated annealing.

use super::carve::{Carver, Load};
use super::packing::{Packing, Rank};
use super::parts::{PartId, Parts};
use super::score::Score;
use super::style::Style;
use crate::BinId;

/// The most bins that are repacked together.
const MOST_BINS: usize = 12;
/// Of this many bins drawn, the one with the most room is taken.
const TOURNAMENT: usize = 4;
/// The chance that the way to a neighbour turns down at each level.
const TURN: f64 = 0.6;
/// The chance that an empty bin is offered too.
const OFFER_EMPTY: f64 = 0.2;
/// The first temperature, and what a bin in use counts for, both as shares of a node's usual cost.
const HEAT: f64 = 0.15;
const BIN_PRICE: f64 = 0.2;
/// What [`Score::evenness`] counts for beside dispersal.
const EVENNESS: f64 = 1.2;

pub struct Annealer<'a, 'b> {
    parts: &'b mut Parts<'a>,
    carver: Carver,
    packing: Packing,
    usual_cost: f64,
    chosen: Vec<BinId>,
    trial: Vec<Load>,
    trial_scores: Vec<Score>,
}

/// Works until `until`, or until the packing is as good as `goal`. Returns the
/// best packing seen that has nothing in an overflow bin.
pub fn anneal(
    parts: &mut Parts,
    carver: Carver,
    packing: Packing,
    goal: Rank,
    until: u64,
) -> Option<Vec<Load>> {
    let (budget, usual_cost) = (until.saturating_sub(parts.work), parts.tree.usual_cost());
    let (chosen, trial, trial_scores) = Default::default();
    let mut this = Annealer { parts, carver, packing, usual_cost, chosen, trial, trial_scores };
    while this.packing.best() > goal && this.parts.work < until {
        let left = (until - this.parts.work) as f64 / budget as f64;
        this.choose();
        if this.try_carving(until) {
            // A skewed draw in place of a logarithm, whose last digit differs between machines.
            let luck = 8.0 * this.carver.rng.f64() * this.carver.rng.f64() * this.carver.rng.f64();
            if this.rise() <= usual_cost * HEAT * left * left * luck {
                this.packing.replace(this.parts, &this.chosen, &mut this.trial, &this.trial_scores);
            }
        }
    }
    this.packing.into_best()
}

impl Annealer<'_, '_> {
    /// Picks a few bins that share nodes, favouring those with room.
    fn choose(&mut self) {
        self.chosen.clear();
        let first = self.roomiest(Self::any_bin);
        self.chosen.push(first);
        if self.carver.rng.bool() {
            self.chosen.extend(self.packing.an_overflow(&mut self.carver.rng).filter(|&bin| bin != first));
        }
        let wanted = self.carver.rng.usize(2..=MOST_BINS);
        for _ in 0..3 * wanted {
            if self.chosen.len() >= wanted {
                break;
            }
            let from = self.chosen[self.carver.rng.usize(..self.chosen.len())];
            let anywhere = self.packing.overflows() && self.carver.rng.bool();
            let bin = self.roomiest(|this| if anywhere { this.any_bin() } else { this.neighbour(from) });
            if !self.chosen.contains(&bin) {
                self.chosen.push(bin);
            }
        }
        if self.carver.rng.f64() < OFFER_EMPTY || self.packing.falls_short() {
            self.chosen.extend(self.packing.an_empty_bin(&mut self.carver.rng));
        }
        self.carver.rng.shuffle(&mut self.chosen);
        self.chosen.sort_by_key(|&bin| self.packing.loads[bin].is_overflow);
    }

    fn roomiest(&mut self, mut draw: impl FnMut(&mut Self) -> BinId) -> BinId {
        let drawn: [BinId; TOURNAMENT] = std::array::from_fn(|_| draw(self));
        let loads = &self.packing.loads;
        let rank = |&bin: &BinId| (!self.chosen.contains(&bin), !loads[bin].is_overflow, loads[bin].room());
        drawn.into_iter().max_by_key(rank).unwrap_or(drawn[0])
    }

    fn any_bin(&mut self) -> BinId {
        loop {
            self.parts.work += 1;
            crate::interrupt::poll();
            let bin = BinId(self.carver.rng.u32(..self.packing.loads.len() as u32));
            if !self.packing.loads[bin].pieces.is_empty() {
                return bin;
            }
        }
    }

    /// The owner of a piece near one of this bin's: a few steps up, then down at random.
    fn neighbour(&mut self, bin: BinId) -> BinId {
        let (rng, parts, pieces) = (&mut self.carver.rng, &mut *self.parts, &self.packing.loads[bin].pieces);
        let mut part = pieces[rng.usize(..pieces.len())];
        while parts.all[part].parent.is_some() {
            part = parts.all[part].parent;
            if rng.f64() < TURN {
                break;
            }
        }
        while !self.packing.owners[part].is_some() {
            part = PartId(rng.u32(parts.children(part)));
            parts.work += 1;
        }
        self.packing.owners[part]
    }

    fn try_carving(&mut self, until: u64) -> bool {
        let (count, loads) = (self.chosen.len(), &self.packing.loads);
        self.trial.resize_with(count.max(self.trial.len()), Load::default);
        for (trial, &bin) in self.trial.iter_mut().zip(&self.chosen) {
            (trial.size, trial.weight, trial.is_overflow) = (loads[bin].size, 0, loads[bin].is_overflow);
            trial.pieces.clear();
        }
        self.carver
            .heap
            .pour(self.parts, self.chosen.iter().flat_map(|&bin| loads[bin].pieces.iter().copied()));
        let style = Style::random(&mut self.carver.rng, self.packing.overflows(), self.carver.floor > 0);
        self.carver.carve(self.parts, &self.chosen, &mut self.trial[..count], style, until)
    }

    /// How much worse the trial is than the bins it would replace.
    fn rise(&mut self) -> f64 {
        self.trial_scores.clear();
        let (mut overflow, mut shortfall, mut cost, mut guide, mut crowding) = (0, 0, 0, 0.0, 0.0);
        let scale = self.parts.bin_size.max(1) as f64;
        for (new, &bin) in self.trial.iter().zip(&self.chosen) {
            let (score, old_score) =
                (self.packing.scorer.score(self.parts, &new.pieces), self.packing.scores[bin]);
            let old = &self.packing.loads[bin];
            let opened = i8::from(old.pieces.is_empty()) - i8::from(new.pieces.is_empty());
            let (before, after) = (old.faults(self.carver.floor), new.faults(self.carver.floor));
            overflow += after.0 - before.0;
            shortfall += after.1 - before.1;
            if !new.is_overflow {
                let square = |load: &Load| (load.room() as f64 / scale) * (load.room() as f64 / scale);
                crowding += square(old) - square(new);
            }
            cost += i128::from(score.cost) - i128::from(old_score.cost);
            guide += EVENNESS * (score.evenness - old_score.evenness)
                + BIN_PRICE * self.usual_cost * f64::from(opened);
            self.trial_scores.push(score);
        }
        // Until everything fits, nothing counts but less overflow, and gathering room for it.
        match (overflow, self.packing.overflows()) {
            (0, true) if crowding.abs() > 1e-12 => crowding.signum() * f64::INFINITY,
            (0, _) if shortfall != 0 => shortfall.signum() as f64 * f64::INFINITY,
            (0, _) => cost as f64 + guide,
            _ => overflow.signum() as f64 * f64::INFINITY,
        }
    }
}
