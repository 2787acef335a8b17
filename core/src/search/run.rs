//! One run of the search: the best of a few first packings, improved by annealing.

use super::anneal::anneal;
use super::carve::Carver;
use super::load::Load;
use super::packing::{Packing, Rank};
use super::parts::Parts;
use super::start::{self, Ranked};
use super::style::Style;
use super::task::Task;
use crate::interrupt::{Polled, filled};
use crate::{BinId, Placement};

/// Where there is no packing to fall back on, a first one is worth this many steps per leaf beyond the
/// budget.
const EXTRA_STEPS_PER_LEAF: u64 = 40;

/// The best packing that a run of about `budget` steps finds. It may start from `fallback`.
pub fn run(task: &Task, fallback: Option<&Ranked>, goal: Rank, budget: u64, seed: u64) -> Option<Placement> {
    let mut starter =
        Starter { task, parts: Parts::new(task, seed), carver: Carver::new(task.floor, seed), best: None };
    starter.try_starts(fallback, budget);
    let Starter { mut parts, carver, best, .. } = starter;

    let least_steps = if fallback.is_some() { 0 } else { budget / 2 };
    let until = budget.max(parts.work + least_steps);
    let loads = anneal(&mut parts, carver, best?, goal, until)?;
    Some(placement_of(&parts, &loads))
}

/// Makes first packings, and keeps the best.
struct Starter<'a> {
    task: &'a Task<'a>,
    parts: Parts<'a>,
    carver: Carver,
    best: Option<Packing>,
}

impl Starter<'_> {
    fn try_starts(&mut self, fallback: Option<&Ranked>, budget: u64) {
        let task = self.task;
        let extra_steps =
            if fallback.is_some() { 0 } else { EXTRA_STEPS_PER_LEAF * task.tree.leaf_count() as u64 };
        let until = budget + extra_steps;
        let count = task.enough_bins();

        let styles: &[Style] = if task.more.is_some() { &[Style::WASTEFUL] } else { &Style::FIRST };
        for &style in styles {
            // A thrifty carving that runs into the overflow by a little is still a good start.
            let overflow = if style.waste <= 1.0 { 1 + count / 256 } else { 0 };
            let Some(best) = &self.best else {
                self.try_carving(count + overflow, style, until);
                continue;
            };
            let enough = if best.overflows() { budget / 3 } else { budget / 4 };
            if self.parts.work < enough {
                self.try_carving(count + overflow, style, self.parts.work + budget / 4);
            }
        }

        if let Some(fallback) = fallback
            && self.best.as_ref().is_none_or(|best| fallback.rank < Rank { bins: 0, ..best.best() })
            && let Some(loads) = start::adopt(task, &mut self.parts, &fallback.placement, until)
        {
            self.offer(loads);
        }

        // The last resorts have ever more overflow bins, for annealing to empty.
        if self.best.is_none() {
            self.try_carving(count + 1 + count / 16, Style::TIGHT, until);
        }
        if self.best.is_none() {
            self.try_carving(count + 1 + count, Style::WASTEFUL, until);
        }
    }

    fn try_carving(&mut self, bin_count: usize, style: Style, until: u64) {
        if let Some(loads) =
            start::carve(self.task, &mut self.parts, &mut self.carver, bin_count, style, until)
        {
            self.offer(loads);
        }
    }

    /// Keeps a packing if it is better than any before it.
    fn offer(&mut self, loads: Vec<Load>) {
        let packing = Packing::new(self.task, &mut self.parts, loads);
        if self.best.as_ref().is_none_or(|best| packing.best() < best.best()) {
            self.best = Some(packing);
        }
    }
}

/// The placement in which each bin holds the leaves of its pieces.
fn placement_of(parts: &Parts, loads: &[Load]) -> Placement {
    let mut bins = filled(BinId::NONE, parts.tree.leaf_count());
    for (bin, load) in loads.iter().enumerate().polled() {
        for &piece in &load.pieces {
            for leaves in parts.runs(piece) {
                bins[leaves].fill(BinId::new(bin));
            }
        }
    }
    Placement { bins, bin_count: loads.len() }
}
