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
use crate::{BinId, Cost, Placement, Size, Tree, Weight};

/// The temperatures at the start and at the end of each run, as shares of a node's usual cost.
const FIRST_HEAT: f64 = 0.5;
const LAST_HEAT: f64 = 0.1;
const TRADES_PER_UNIT_AND_RUN: u64 = 1_500;

/// A *fault* is weight above a bin's limit, or lacking to reach the floor. Once in `PRICE_PERIOD` trades, its
/// price is multiplied or divided by `PRICE_STEP`.
const PRICE_PERIOD: u64 = 64;
const PRICE_STEP: f64 = 1.1;
const FIRST_PRICE: f64 = 2.0;
const LEAST_PRICE: f64 = 0.2;
const MOST_PRICE: f64 = 1e4;
/// What any fault counts for on top of its weight, in mean units.
const FAULT: f64 = 0.15;
/// What [`Merit::tie`] counts for.
const TIE: f64 = 0.05;

/// The height of a subtree that is the whole tree.
const ROOT_HEIGHT: usize = usize::MAX;
/// The heights that a traded subtree is drawn from. Most often it is a unit alone.
const HEIGHTS: [usize; 16] = [0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 3, 4, ROOT_HEIGHT];

/// A bin and the units in it.
#[derive(Clone, Copy)]
struct Bin {
    id: BinId,
    size: Size,
    set: Set,
    merit: Merit,
}

/// An exchange between the bins at two positions.
struct Trade {
    from: usize,
    to: usize,
    /// The units of both bins that change sides.
    units: Set,
}

/// What one unit of each part of a [`Merit`] adds to the energy.
struct Scales {
    cost: f64,
    weight: f64,
    tie: f64,
}

struct Trader<'a> {
    sets: &'a Sets<'a>,
    bins: Vec<Bin>,
    /// For each unit, the position of its bin in `bins`.
    homes: Vec<usize>,
    /// For each unit, the subtrees that it is in, from itself up to the root.
    subtrees: Vec<Vec<Set>>,
    rng: Rng,
    scales: Scales,
    /// The price of a fault.
    price: f64,
}

/// The best packing seen in so many trades, or until one costs `bound`. `start` keeps to the pins and the
/// zones, and leaves no bin empty that must be used, but it may overfill.
pub fn trade(units: &Units, sets: &Sets, start: &Placement, bound: Cost, trades: u64) -> Option<Placement> {
    let mut trader = Trader::new(&units.tree, sets, start)?;
    let mut best = trader.merit();
    let mut best_bins = trader.bins.clone();
    let runs = (trades / (TRADES_PER_UNIT_AND_RUN * sets.count() as u64)).max(1);
    let trades_per_run = trades / runs;
    for done in 0..runs * trades_per_run {
        if done.is_multiple_of(PRICE_PERIOD) {
            if best.excess == 0 && best.shortfall == 0 && best.cost <= bound {
                break;
            }
            // A floor that the first run could not reach is taken to be out of reach.
            trader.adjust_price(if done < trades_per_run { 0 } else { best.shortfall });
        }
        poll();
        let heat =
            FIRST_HEAT + (LAST_HEAT - FIRST_HEAT) * (done % trades_per_run) as f64 / trades_per_run as f64;
        if trader.try_trade(heat) && trader.merit() < best {
            best = trader.merit();
            best_bins.clone_from(&trader.bins);
        }
    }

    if best.excess > 0 {
        return None;
    }
    Some(sets.placement(best_bins.iter().map(|bin| (bin.id, bin.set))))
}

/// The bins to trade among: those that `start` uses, and the largest of the others. `None` if one of them
/// holds a set that no bin may.
fn starting_bins(sets: &Sets, start: &Placement) -> Option<Vec<Bin>> {
    let slots = sets.slots;
    let held = |id: BinId| set_of((0..sets.count()).filter(|&unit| start.bins[unit] == id));
    let mut ids = start.bins.clone();
    ids.sort_unstable();
    ids.dedup();
    let spare = if slots.more.is_some() { 2 } else { sets.count() };
    let largest = slots.enough_for(ids.len() + spare);
    ids.extend(largest.into_iter().filter(|&id| held(id) == 0).take(spare));

    let mut bins = Vec::with_capacity(ids.len());
    for id in ids {
        let size = slots.size(id);
        let set = held(id);
        bins.push(Bin { id, size, set, merit: sets.judge(set, size, slots.floor)? });
    }
    Some(bins)
}

/// For each unit, the subtrees that it is in, from itself up to the root. A chain of only children counts
/// once.
fn subtrees_by_unit(tree: &Tree) -> Vec<Vec<Set>> {
    let mut subtrees: Vec<_> = (0..tree.leaf_count()).map(|unit| vec![1 << unit]).collect();
    let mut previous = 0..0;
    for node in tree.bottom_up() {
        let units = tree.nodes()[node].leaves();
        if units.len() > 1 && units != previous {
            let set = set_of(units.clone());
            for unit in units.clone() {
                subtrees[unit].push(set);
            }
            previous = units;
        }
    }
    subtrees
}

impl<'a> Trader<'a> {
    fn new(tree: &Tree, sets: &'a Sets, start: &Placement) -> Option<Self> {
        let bins = starting_bins(sets, start)?;
        let position = |&id: &BinId| bins.iter().position(|bin| bin.id == id);
        let homes = start.bins.iter().map(position).collect::<Option<_>>()?;

        let total = tree.total_weight().max(1) as f64;
        let mean_load = total / bins.len() as f64;
        let scales = Scales {
            cost: 1.0 / tree.usual_cost(),
            weight: sets.count() as f64 / total,
            tie: if sets.slots.none_empty { TIE / (mean_load * mean_load) } else { TIE },
        };
        let subtrees = subtrees_by_unit(tree);
        Some(Self { sets, bins, homes, subtrees, rng: Rng::with_seed(0), scales, price: FIRST_PRICE })
    }

    /// The merit of all the bins together.
    fn merit(&self) -> Merit {
        self.bins.iter().fold(Merit::default(), |sum, bin| sum + bin.merit)
    }

    /// Raises the price of a fault if the bins have one, beyond a shortfall that is excused, and else lowers
    /// it.
    fn adjust_price(&mut self, excused_shortfall: Weight) {
        let merit = self.merit();
        let has_fault = merit.excess > 0 || merit.shortfall > excused_shortfall;
        let factor = if has_fault { PRICE_STEP } else { 1.0 / PRICE_STEP };
        self.price = (self.price * factor).clamp(LEAST_PRICE, MOST_PRICE);
    }

    /// A merit as the one number that annealing lowers.
    fn energy(&self, merit: Merit) -> f64 {
        let fault = match merit.excess + merit.shortfall {
            0 => 0.0,
            weight => FAULT + weight as f64 * self.scales.weight,
        };
        merit.cost as f64 * self.scales.cost + self.price * fault + merit.tie as f64 * self.scales.tie
    }

    /// What a unit's bin holds of a subtree at this height above it, less what is pinned.
    fn share(&self, unit: usize, height: usize) -> Set {
        let subtrees = &self.subtrees[unit];
        subtrees[height.min(subtrees.len() - 1)] & self.bins[self.homes[unit]].set & !self.sets.pinned
    }

    fn any_height(&mut self) -> usize {
        HEIGHTS[self.rng.usize(..HEIGHTS.len())]
    }

    /// A random unit from a random subtree above `unit`, which may be the whole tree.
    fn any_partner(&mut self, unit: usize) -> usize {
        let subtrees = &self.subtrees[unit];
        let near = subtrees[self.rng.usize(..=subtrees.len()).saturating_add(1).min(subtrees.len() - 1)];
        near.trailing_zeros() as usize + self.rng.usize(..near.count_ones() as usize)
    }

    /// A random trade, which may turn out to be empty or within one bin.
    fn any_trade(&mut self) -> Trade {
        let unit = self.rng.usize(..self.sets.count());
        let height = self.any_height();
        let partner = self.any_partner(unit);
        let (to, taken) = match self.rng.u8(..16) {
            // Take all that any bin can give.
            0 => {
                let to = self.rng.usize(..self.bins.len());
                (to, self.bins[to].set & !self.sets.pinned)
            }
            // Give to any bin, or to the partner's, and take nothing.
            1..3 => (self.rng.usize(..self.bins.len()), 0),
            3..7 => (self.homes[partner], 0),
            // Take a share around the partner.
            _ => {
                let height = self.any_height();
                (self.homes[partner], self.share(partner, height))
            }
        };
        let swaps_bins = taken != 0 && taken == self.bins[to].set && self.rng.bool();
        let given = self.share(unit, if swaps_bins { ROOT_HEIGHT } else { height });
        Trade { from: self.homes[unit], to, units: given | taken }
    }

    /// What a bin would be after these units changed sides, or `None` if that is not allowed.
    fn after_trade(&self, position: usize, units: Set) -> Option<Bin> {
        let bin = self.bins[position];
        let set = bin.set ^ units;
        Some(Bin { set, merit: self.sets.judge(set, bin.size, self.sets.slots.floor)?, ..bin })
    }

    /// Draws a trade, and makes it if the rise in energy is within what heat and luck allow. Returns whether
    /// it did.
    fn try_trade(&mut self, heat: f64) -> bool {
        let Trade { from, to, units } = self.any_trade();
        if from == to || units == 0 {
            return false;
        }
        let Some(giver) = self.after_trade(from, units) else { return false };
        let Some(taker) = self.after_trade(to, units) else { return false };

        let rise = self.energy(giver.merit) + self.energy(taker.merit)
            - self.energy(self.bins[from].merit)
            - self.energy(self.bins[to].merit);
        // A skewed draw in place of a logarithm, whose last digit differs between machines.
        let is_accepted = rise <= heat * 8.0 * self.rng.f64() * self.rng.f64() * self.rng.f64();
        if is_accepted {
            self.bins[from] = giver;
            self.bins[to] = taker;
            for unit in members(units) {
                self.homes[unit] = if self.homes[unit] == from { to } else { from };
            }
        }
        is_accepted
    }
}
