//! The search behind `auto`: carve a whole tree, then repack a few bins at a time.
//!
//! Its random numbers have a fixed seed and its budget counts steps, so its results repeat exactly.

mod anneal;
mod carve;
mod close;
mod heap;
mod packing;
mod parts;
mod score;
mod start;
mod style;
mod subset;

use crate::interrupt::{Polled, filled};
use crate::{BinId, Cost, LeafId, NodeId, Placement, Tree, Weight};
use carve::{Carver, Load};
use packing::{Packing, Rank};
use parts::Parts;
use start::Ranked;
use style::Style;

/// A longer run than this gains less than a new start does, unless the bins are many.
pub const RUN_STEPS: u64 = 16_000_000;
const RUN_STEPS_PER_BIN: u64 = 250_000;

/// A tree to pack.
pub struct Task<'a> {
    pub tree: &'a Tree,
    /// The sizes of the first bins.
    pub sizes: &'a [Weight],
    /// The size of further bins, if any may be opened.
    pub more: Option<Weight>,
    /// Leaves that must go in one of the first bins, from left to right. They fit there.
    pub pins: &'a [(LeafId, BinId)],
    /// The least that each of the first bins should hold. It counts before the cost.
    pub floor: Weight,
    /// The part of a bin's cost that leaving it empty would not save, since it must be used in the end.
    pub prepaid: Cost,
}

impl<'a> Task<'a> {
    /// As many bins of this size as are needed.
    pub fn open(tree: &'a Tree, size: Weight) -> Self {
        Self { tree, sizes: &[], more: Some(size), pins: &[], floor: 0, prepaid: 0 }
    }

    fn load(&self, bin: usize) -> Load {
        Load { is_overflow: self.more.is_none() && bin >= self.sizes.len(), ..Load::of_size(self.size(bin)) }
    }

    fn largest_bin(&self) -> Weight {
        self.sizes.iter().copied().chain(self.more).max().unwrap_or(0)
    }

    fn size(&self, bin: usize) -> Weight {
        self.sizes.get(bin).copied().or(self.more).unwrap_or_else(|| self.largest_bin())
    }

    /// More bins than any sensible packing uses, if there may be that many.
    fn enough_bins(&self) -> usize {
        let further = |size: Weight| {
            (self.tree.total_weight() / size.max(1)).min(self.tree.leaf_count() as u64) as usize
        };
        self.sizes.len() + self.more.map_or(0, |size| 2 * further(size) + 2)
    }
}

/// The best packing found within `budget` steps. It stops early when the cost, less what is prepaid, and
/// the number of bins are down to `goal`.
pub fn search(task: &Task, goal: (Cost, usize), budget: u64) -> Option<Placement> {
    let largest = task.largest_bin();
    if task.tree.weights().iter().polled().any(|&weight| weight > largest) {
        return None;
    }
    let goal = Rank { cost: goal.0, bins: goal.1, ..Rank::default() };
    let plain = start::plain(task, goal);
    if plain.as_ref().is_some_and(|plain| plain.0 <= goal) {
        return plain.map(|plain| plain.1);
    }
    let better = |start: Option<Ranked>| {
        let searched = restart(task, start.as_ref(), goal, budget);
        start.into_iter().chain(searched).min_by_key(|ranked| ranked.0).map(|best| best.1)
    };
    better(plain).or_else(|| better(Some(Ranked::new(task, blind(task, budget)?))))
}

/// Shares a large budget among several runs, each with its own order of siblings. The first is the one
/// that a budget of [`RUN_STEPS`] makes, so more than that is never worse.
fn restart(task: &Task, plain: Option<&Ranked>, goal: Rank, budget: u64) -> Option<Ranked> {
    let bins = (task.tree.total_weight() / task.largest_bin().max(1)).min(task.tree.leaf_count() as u64);
    let (first, rest) = (budget.min(RUN_STEPS), budget.saturating_sub(RUN_STEPS));
    let further = (rest / RUN_STEPS.max(bins * RUN_STEPS_PER_BIN)).max(u64::from(rest > 0));
    let mut best: Option<Ranked> = None;
    for seed in 0..=further {
        if best.as_ref().is_none_or(|best| best.0 > goal) {
            let found = improve(task, plain, goal, if seed == 0 { first } else { rest / further }, seed);
            best = best.into_iter().chain(found.map(|found| Ranked::new(task, found))).min_by_key(|it| it.0);
        }
    }
    best
}

/// Any packing at all, for bins so tight that the tree gets in the way of finding one.
fn blind(task: &Task, budget: u64) -> Option<Placement> {
    start::first_fit_around_pins(task).or_else(|| {
        let leaves = task.tree.leaf_ids().map(|leaf| (leaf, NodeId::ROOT, task.tree.weights()[leaf]));
        let mut flat = task.tree.select(NodeId::ROOT, leaves);
        flat.set_costs(|_| 1);
        let any = Rank { cost: Cost::MAX, ..Rank::default() };
        improve(&Task { tree: &flat, floor: 0, prepaid: 0, ..*task }, None, any, budget, 0)
    })
}

fn improve(task: &Task, plain: Option<&Ranked>, goal: Rank, budget: u64, seed: u64) -> Option<Placement> {
    let (mut parts, mut carver) = (Parts::new(task, seed), Carver::new(task.floor, seed));
    // Where there is no packing to fall back on, a first one is worth work in proportion to the tree.
    let until = budget + if plain.is_some() { 0 } else { 40 * task.tree.leaf_count() as u64 };
    let mut best: Option<Packing> = None;
    let offer = |best: &mut Option<Packing>, parts: &mut Parts, loads: Option<Vec<Load>>| {
        let packing = loads.map(|loads| Packing::new(task, parts, loads));
        *best = best.take().into_iter().chain(packing).min_by_key(Packing::best);
    };
    let count = task.enough_bins();
    for style in Style::FIRST.into_iter().take(if task.more.is_some() { 1 } else { usize::MAX }) {
        let enough = if best.as_ref().is_some_and(Packing::overflows) { budget / 3 } else { budget / 4 };
        if best.is_none() || parts.work < enough {
            // A thrifty carving that runs into the overflow by a little is still a good start.
            let overflow = if style.waste <= 1.0 { 1 + count / 256 } else { 0 };
            let until = if best.is_some() { parts.work + budget / 4 } else { until };
            let loads = start::carve(task, &mut parts, &mut carver, count + overflow, style, until);
            offer(&mut best, &mut parts, loads);
        }
    }
    if let Some(plain) =
        plain.filter(|plain| best.as_ref().is_none_or(|best| plain.0 < Rank { bins: 0, ..best.best() }))
    {
        let loads = start::adopt(task, &mut parts, &plain.1, until);
        offer(&mut best, &mut parts, loads);
    }
    for (overflow, style) in [(1 + count / 16, Style::FIRST[3]), (1 + count, Style::FIRST[0])] {
        if best.is_none() {
            let loads = start::carve(task, &mut parts, &mut carver, count + overflow, style, until);
            offer(&mut best, &mut parts, loads);
        }
    }

    let until = budget.max(parts.work + if plain.is_some() { 0 } else { budget / 2 });
    let loads = anneal::anneal(&mut parts, carver, best?, goal, until)?;
    let mut bins = filled(BinId::NONE, task.tree.leaf_count());
    for (bin, load) in loads.iter().enumerate().polled() {
        load.pieces
            .iter()
            .flat_map(|&piece| parts.runs(piece))
            .for_each(|run| bins[run].fill(BinId::new(bin)));
    }
    Some(Placement { bins, bin_count: loads.len() })
}
