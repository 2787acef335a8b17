//! The search behind `auto`: carve a whole tree, then repack a few bins at a time.
//!
//! Its random numbers have a fixed seed and its budget counts steps, so its results repeat exactly.

mod anneal;
mod carve;
mod heap;
mod packing;
mod parts;
mod score;
mod start;
mod subset;

use crate::interrupt::{Polled, filled};
use crate::{BinId, Cost, LeafId, NodeId, Placement, Tree, Weight};
use carve::{Carver, Load, Style};
use packing::Packing;
use parts::Parts;
use start::Ranked;

/// A tree to pack. No leaf is heavier than the largest bin.
pub struct Task<'a> {
    pub tree: &'a Tree,
    /// The sizes of the first bins.
    pub sizes: &'a [Weight],
    /// The size of further bins, if any may be opened.
    pub more: Option<Weight>,
    /// Leaves that must go in one of the first bins, from left to right. They fit there.
    pub pins: &'a [(LeafId, BinId)],
}

impl Task<'_> {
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

/// The best packing found within `budget` steps. It stops early when the cost and the number of bins
/// are down to `goal`.
pub fn search(task: &Task, goal: (Cost, usize), budget: u64) -> Option<Placement> {
    let plain = start::plain(task, goal);
    if plain.as_ref().is_some_and(|plain| plain.0 <= goal) {
        return plain.map(|plain| plain.1);
    }
    let better = |start: Option<Ranked>| {
        let searched =
            improve(task, start.as_ref(), goal, budget).map(|placement| Ranked::new(task, placement));
        start.into_iter().chain(searched).min_by_key(|ranked| ranked.0).map(|best| best.1)
    };
    better(plain).or_else(|| better(Some(Ranked::new(task, blind(task, budget)?))))
}

/// Any packing at all, for bins so tight that the tree gets in the way of finding one.
fn blind(task: &Task, budget: u64) -> Option<Placement> {
    start::first_fit_around_pins(task).or_else(|| {
        let leaves = task.tree.leaf_ids().map(|leaf| (leaf, NodeId::ROOT, task.tree.weights()[leaf]));
        let mut flat = task.tree.select(NodeId::ROOT, leaves);
        flat.set_costs(|_| 1);
        improve(&Task { tree: &flat, ..*task }, None, (Cost::MAX, 0), budget)
    })
}

fn improve(task: &Task, plain: Option<&Ranked>, goal: (Cost, usize), budget: u64) -> Option<Placement> {
    let (mut parts, mut carver) = (Parts::new(task), Carver::new());
    // Where there is no packing to fall back on, a first one is worth work in proportion to the tree.
    let until = budget + if plain.is_some() { 0 } else { 40 * task.tree.leaf_count() as u64 };
    let mut best: Option<Packing> = None;
    let offer = |best: &mut Option<Packing>, parts: &mut Parts, loads: Option<Vec<Load>>| {
        let packing = loads.map(|loads| Packing::new(task, parts, loads));
        *best = best.take().into_iter().chain(packing).min_by_key(Packing::best);
    };
    let count = task.enough_bins();
    for style in Style::FIRST.into_iter().take(if task.more.is_some() { 1 } else { usize::MAX }) {
        if best.is_none() || parts.work < budget / 4 {
            let loads = start::carve(task, &mut parts, &mut carver, count, style, until);
            offer(&mut best, &mut parts, loads);
        }
    }
    if let Some(plain) = plain.filter(|plain| best.as_ref().is_none_or(|best| plain.0.0 < best.best().1)) {
        let loads = start::adopt(task, &mut parts, &plain.1, until);
        offer(&mut best, &mut parts, loads);
    }
    for (overflow, style) in
        [(1, Style::FIRST[3]), (1 + count / 16, Style::FIRST[3]), (1 + count, Style::FIRST[0])]
    {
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
