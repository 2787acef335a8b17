//! Improves a packing: pours out a few neighbouring bins, carves them anew, and keeps the result by
//! simulated annealing.

use super::carve::Carver;
use super::load::Load;
use super::packing::{Packing, Rank};
use super::parts::{PartId, Parts};
use super::score::Score;
use super::style::Style;
use crate::BinId;
use crate::interrupt::poll;

/// The most bins that are repacked together.
const MOST_BINS: usize = 12;
/// Of this many bins drawn, the one with the most room is taken.
const TOURNAMENT: usize = 4;
/// The chance that the way to a neighbour turns down at each level.
const TURN: f64 = 0.6;
/// The chance that an empty bin is offered too.
const OFFER_EMPTY: f64 = 0.2;
/// The first temperature, as a share of a node's usual cost.
const HEAT: f64 = 0.15;
/// What a bin in use counts for, as a share of a node's usual cost.
const BIN_PRICE: f64 = 0.2;
/// What [`Score::evenness`] counts for beside dispersal.
const EVENNESS: f64 = 1.2;

struct Annealer<'a, 'b> {
    parts: &'b mut Parts<'a>,
    carver: Carver,
    packing: Packing,
    usual_cost: f64,
    /// The bins that are being repacked.
    chosen: Vec<BinId>,
    /// The new contents of the chosen bins. Any loads after them are buffers from earlier trials.
    trial: Vec<Load>,
    trial_scores: Vec<Score>,
}

/// Goes on until the work reaches `until`, or until the packing is as good as `goal`. Returns the
/// best packing seen that has nothing in an overflow bin.
pub fn anneal(
    parts: &mut Parts,
    carver: Carver,
    packing: Packing,
    goal: Rank,
    until: u64,
) -> Option<Vec<Load>> {
    let budget = until.saturating_sub(parts.work);
    let mut annealer = Annealer {
        usual_cost: parts.tree.usual_cost(),
        parts,
        carver,
        packing,
        chosen: Vec::new(),
        trial: Vec::new(),
        trial_scores: Vec::new(),
    };
    while annealer.packing.best() > goal && annealer.parts.work < until {
        let share_left = (until - annealer.parts.work) as f64 / budget as f64;
        annealer.choose_bins();
        if annealer.try_carving(until) {
            annealer.judge_trial(share_left);
        }
    }
    annealer.packing.into_best()
}

impl Annealer<'_, '_> {
    /// Picks a few bins that share nodes, favouring those with room.
    fn choose_bins(&mut self) {
        self.chosen.clear();
        let first = self.roomiest(Self::any_bin);
        self.chosen.push(first);
        if self.carver.rng.bool()
            && let Some(overflow) = self.packing.draw_overflow_bin(&mut self.carver.rng)
            && overflow != first
        {
            self.chosen.push(overflow);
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

        let wants_empty_bin = self.carver.rng.f64() < OFFER_EMPTY || self.packing.falls_short();
        if wants_empty_bin && let Some(empty) = self.packing.draw_empty_bin(&mut self.carver.rng) {
            self.chosen.push(empty);
        }
        self.carver.rng.shuffle(&mut self.chosen);
        self.chosen.sort_by_key(|&bin| self.packing.loads[bin].is_overflow);
    }

    /// Draws a few bins, and returns the one with the most room. A bin that is not chosen yet goes before any
    /// that is, and then a real bin before an overflow bin.
    fn roomiest(&mut self, mut draw: impl FnMut(&mut Self) -> BinId) -> BinId {
        let drawn: [BinId; TOURNAMENT] = std::array::from_fn(|_| draw(self));
        let loads = &self.packing.loads;
        let rank = |&bin: &BinId| (!self.chosen.contains(&bin), !loads[bin].is_overflow, loads[bin].room());
        drawn.into_iter().max_by_key(rank).unwrap_or(drawn[0])
    }

    /// A random bin that holds something.
    fn any_bin(&mut self) -> BinId {
        loop {
            self.parts.work += 1;
            poll();
            let bin = BinId(self.carver.rng.u32(..self.packing.loads.len() as u32));
            if !self.packing.loads[bin].pieces.is_empty() {
                return bin;
            }
        }
    }

    /// The owner of a piece near one of this bin's: a few steps up, then down at random.
    fn neighbour(&mut self, bin: BinId) -> BinId {
        let rng = &mut self.carver.rng;
        let parts = &mut *self.parts;
        let pieces = &self.packing.loads[bin].pieces;
        let mut part = pieces[rng.usize(..pieces.len())];
        while parts.all[part].parent.is_some() {
            part = parts.all[part].parent;
            if rng.f64() < TURN {
                break;
            }
        }
        while self.packing.owners[part].is_none() {
            part = PartId(rng.u32(parts.children(part)));
            parts.work += 1;
        }
        self.packing.owners[part]
    }

    /// Carves the contents of the chosen bins into the trial. Returns whether everything fitted.
    fn try_carving(&mut self, until: u64) -> bool {
        let count = self.chosen.len();
        let loads = &self.packing.loads;
        self.trial.resize_with(count.max(self.trial.len()), Load::default);
        for (trial, &bin) in self.trial.iter_mut().zip(&self.chosen) {
            trial.size = loads[bin].size;
            trial.is_overflow = loads[bin].is_overflow;
            trial.weight = 0;
            trial.pieces.clear();
        }

        let pieces = self.chosen.iter().flat_map(|&bin| loads[bin].pieces.iter().copied());
        self.carver.heap.pour(self.parts, pieces);
        let style = Style::random(&mut self.carver.rng, self.packing.overflows(), self.carver.floor > 0);
        self.carver.carve(self.parts, &self.chosen, &mut self.trial[..count], style, until)
    }

    /// Accepts the trial, unless it is worse by more than the temperature and luck allow. The temperature
    /// falls with the share of the budget that is left.
    fn judge_trial(&mut self, share_left: f64) {
        // A skewed draw in place of a logarithm, whose last digit differs between machines.
        let rng = &mut self.carver.rng;
        let luck = 8.0 * rng.f64() * rng.f64() * rng.f64();
        if self.score_trial() <= self.usual_cost * HEAT * share_left * share_left * luck {
            self.packing.replace(self.parts, &self.chosen, &mut self.trial, &self.trial_scores);
        }
    }

    /// Fills in `trial_scores`, and returns how much worse the trial is than the bins it would replace.
    fn score_trial(&mut self) -> f64 {
        self.trial_scores.clear();
        let floor = self.carver.floor;
        let scale = self.parts.bin_size.max(1) as f64;
        let squared_room = |load: &Load| (load.room() as f64 / scale) * (load.room() as f64 / scale);
        let mut change = Change::default();
        for (new, &bin) in self.trial.iter().zip(&self.chosen) {
            let score = self.packing.scorer.score(self.parts, &new.pieces);
            let old_score = self.packing.scores[bin];
            let old = &self.packing.loads[bin];
            let opened = i8::from(old.pieces.is_empty()) - i8::from(new.pieces.is_empty());
            change.overflow += new.overflow() - old.overflow();
            change.shortfall += new.shortfall(floor) - old.shortfall(floor);
            if !new.is_overflow {
                change.scattering += squared_room(old) - squared_room(new);
            }
            change.cost += i128::from(score.cost) - i128::from(old_score.cost);
            change.guidance += EVENNESS * (score.evenness - old_score.evenness)
                + BIN_PRICE * self.usual_cost * f64::from(opened);
            self.trial_scores.push(score);
        }
        change.rise(self.packing.overflows())
    }
}

/// How a trial differs from the bins it would replace. In each field, more is worse.
#[derive(Default)]
struct Change {
    overflow: i128,
    shortfall: i128,
    /// How much more the room is spread over the real bins, rather than gathered in a few.
    scattering: f64,
    cost: i128,
    /// The terms that steer the search where the cost is flat: evenness, and the number of bins in use.
    guidance: f64,
}

impl Change {
    /// The change as one number, which is infinite where something that counts before the cost decides.
    fn rise(&self, packing_overflows: bool) -> f64 {
        // Until everything fits, nothing counts but less overflow, and gathering room for it.
        if self.overflow != 0 {
            self.overflow.signum() as f64 * f64::INFINITY
        } else if packing_overflows && self.scattering.abs() > 1e-12 {
            self.scattering.signum() * f64::INFINITY
        } else if self.shortfall != 0 {
            self.shortfall.signum() as f64 * f64::INFINITY
        } else {
            self.cost as f64 + self.guidance
        }
    }
}
