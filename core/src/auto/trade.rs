//! The second search, for problems of up to 128 units: simulated annealing over trades between two bins.
//!
//! Carving is greedy and sees one zone, which shows where the leaves are few and large. A trade gives
//! another bin all that one holds of some subtree, and may take such a share in return. At the root that
//! swaps two bins whole, so this also settles which zone gets which bins. On its way it may overfill
//! bins, at a price that rises while they stay so.

use fastrand::Rng;

use super::sets::{Merit, Set, Sets, members, set_of};
use crate::interrupt::poll;
use crate::units::Units;
use crate::{BinId, Cost, Placement, Size};

/// Each run cools from the first temperature to the second, both as shares of a node's usual cost.
const HEAT: (f64, f64) = (0.5, 0.1);
const TRADES_PER_UNIT_AND_RUN: u64 = 1_500;
/// Every so many trades the price of a fault is multiplied or divided by this, within these limits.
const PRICE_PERIOD: u64 = 64;
const PRICE_STEP: f64 = 1.1;
const PRICES: (f64, f64) = (0.2, 1e4);
/// What any fault counts for on top of its weight, in mean units, and what [`Merit::tie`] counts for.
const FAULT: f64 = 0.15;
const TIE: f64 = 0.05;

#[derive(Clone, Copy)]
struct Bin {
    id: BinId,
    size: Size,
    set: Set,
    merit: Merit,
}

struct Trader<'a> {
    sets: &'a Sets<'a>,
    bins: Vec<Bin>,
    /// By unit: the position of its bin, and its subtrees from itself up to the root.
    homes: Vec<usize>,
    subtrees: Vec<Vec<Set>>,
    rng: Rng,
    /// What a unit of cost, of weight and of [`Merit::tie`] counts for.
    scales: [f64; 3],
    price: f64,
}

/// The best packing seen in so many trades, or until one costs `bound`. `start` keeps to the pins and the
/// zones, and leaves no bin empty that must be used, but it may overfill.
pub fn trade(units: &Units, sets: &Sets, start: &Placement, bound: Cost, trades: u64) -> Option<Placement> {
    let mut this = Trader::new(units, sets, start)?;
    let mut best = (this.merit(), this.bins.clone());
    let run = TRADES_PER_UNIT_AND_RUN * sets.count() as u64;
    let runs = (trades / run).max(1);
    let run = trades / runs;
    for done in 0..runs * run {
        let (heat, age) =
            (HEAT.0 + (HEAT.1 - HEAT.0) * (done % run) as f64 / run as f64, done % PRICE_PERIOD);
        if age == 0 {
            if (best.0.excess, best.0.shortfall) == (0, 0) && best.0.cost <= bound {
                break;
            }
            // A floor that the first run could not reach is taken to be out of reach.
            let (now, excused) = (this.merit(), if done < run { 0 } else { best.0.shortfall });
            let factor =
                if now.excess > 0 || now.shortfall > excused { PRICE_STEP } else { 1.0 / PRICE_STEP };
            this.price = (this.price * factor).clamp(PRICES.0, PRICES.1);
        }
        poll();
        if this.try_trade(heat).is_some() && this.merit() < best.0 {
            best = (this.merit(), this.bins.clone());
        }
    }
    (best.0.excess == 0).then(|| sets.placement(best.1.iter().map(|bin| (bin.id, bin.set))))
}

impl<'a> Trader<'a> {
    fn new(units: &Units, sets: &'a Sets, start: &Placement) -> Option<Self> {
        let (tree, slots) = (&*units.tree, sets.slots);
        let held = |id: BinId| set_of((0..sets.count()).filter(|&unit| start.bins[unit] == id));
        // The bins in use, and of the others the largest.
        let mut ids = start.bins.clone();
        ids.sort_unstable();
        ids.dedup();
        let spare = if slots.more.is_some() { 2 } else { sets.count() };
        let others = slots.enough_for(ids.len() + spare).into_iter().map(|bin| bin.0);
        ids.extend(others.filter(|&id| held(id) == 0).take(spare));
        let bin = |&id: &BinId| {
            let (size, set) = (slots.size(id), held(id));
            Some(Bin { id, size, set, merit: sets.judge(set, size, slots.floor)? })
        };
        let bins: Vec<_> = ids.iter().map(bin).collect::<Option<_>>()?;

        let mut subtrees: Vec<_> = (0..sets.count()).map(|unit| vec![1 << unit]).collect();
        let mut last = 0..0;
        for leaves in tree.bottom_up().map(|node| tree.nodes()[node].leaves()) {
            if leaves.len() > 1 && leaves != std::mem::replace(&mut last, leaves.clone()) {
                leaves.clone().for_each(|unit| subtrees[unit].push(set_of(leaves.clone())));
            }
        }
        let total = tree.total_weight().max(1) as f64;
        let mean_load = total / bins.len() as f64;
        let tie = if slots.none_empty { TIE / (mean_load * mean_load) } else { TIE };
        Some(Self {
            homes: start.bins.iter().map(|bin| ids.iter().position(|id| id == bin)).collect::<Option<_>>()?,
            scales: [1.0 / tree.usual_cost(), sets.count() as f64 / total, tie],
            rng: Rng::with_seed(0),
            price: 2.0,
            sets,
            bins,
            subtrees,
        })
    }

    fn merit(&self) -> Merit {
        self.bins.iter().fold(Merit::default(), |sum, bin| sum + bin.merit)
    }

    fn energy(&self, merit: Merit) -> f64 {
        let fault = match merit.excess + merit.shortfall {
            0 => 0.0,
            weight => FAULT + weight as f64 * self.scales[1],
        };
        merit.cost as f64 * self.scales[0] + self.price * fault + merit.tie as f64 * self.scales[2]
    }

    /// What a unit's bin holds of a subtree at this height above it, less what is pinned.
    fn share(&self, unit: usize, height: usize) -> Set {
        let subtrees = &self.subtrees[unit];
        subtrees[height.min(subtrees.len() - 1)] & self.bins[self.homes[unit]].set & !self.sets.pinned
    }

    /// Mostly the unit alone.
    fn any_height(&mut self) -> usize {
        [0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 3, 4, usize::MAX][self.rng.usize(..16)]
    }

    /// One that shares a small subtree with `unit`, or any.
    fn any_partner(&mut self, unit: usize) -> usize {
        let subtrees = &self.subtrees[unit];
        let near = subtrees[self.rng.usize(..=subtrees.len()).saturating_add(1).min(subtrees.len() - 1)];
        near.trailing_zeros() as usize + self.rng.usize(..near.count_ones() as usize)
    }

    fn try_trade(&mut self, heat: f64) -> Option<()> {
        let (unit, height) = (self.rng.usize(..self.sets.count()), self.any_height());
        let (from, partner) = (self.homes[unit], self.any_partner(unit));
        let (to, taken) = match self.rng.u8(..16) {
            0 => {
                let to = self.rng.usize(..self.bins.len());
                (to, self.bins[to].set & !self.sets.pinned)
            }
            1..3 => (self.rng.usize(..self.bins.len()), 0),
            3..7 => (self.homes[partner], 0),
            _ => {
                let height = self.any_height();
                (self.homes[partner], self.share(partner, height))
            }
        };
        let whole = taken != 0 && taken == self.bins[to].set && self.rng.bool();
        let traded = self.share(unit, if whole { usize::MAX } else { height }) | taken;
        (from != to && traded != 0).then_some(())?;

        let after = |bin: Bin| {
            let merit = self.sets.judge(bin.set ^ traded, bin.size, self.sets.slots.floor)?;
            Some(Bin { set: bin.set ^ traded, merit, ..bin })
        };
        let (giver, taker) = (after(self.bins[from])?, after(self.bins[to])?);
        let rise = self.energy(giver.merit) + self.energy(taker.merit)
            - self.energy(self.bins[from].merit)
            - self.energy(self.bins[to].merit);
        // A skewed draw in place of a logarithm, whose last digit differs between machines.
        (rise <= heat * 8.0 * self.rng.f64() * self.rng.f64() * self.rng.f64()).then_some(())?;
        (self.bins[from], self.bins[to]) = (giver, taker);
        members(traded).for_each(|unit| self.homes[unit] ^= from ^ to);
        Some(())
    }
}
