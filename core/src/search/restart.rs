//! Shares the budget among runs of the search, and keeps the best of their packings.

use super::packing::Rank;
use super::run::run;
use super::start::{self, Ranked};
use super::task::Task;
use crate::interrupt::Polled;
use crate::{Cost, NodeId, Placement};

/// A run of more steps than this gains less than a new start does, unless the bins are many.
pub const RUN_STEPS: u64 = 16_000_000;
/// Where the bins are many, a run is worth this many steps for each.
const RUN_STEPS_PER_BIN: u64 = 250_000;

/// A packing that is good enough to end the search.
#[derive(Clone, Copy)]
pub struct Goal {
    /// The most that it costs, less what is prepaid.
    pub cost: Cost,
    /// The most bins that it uses.
    pub bins: usize,
}

/// The best packing found within `budget` steps. The search stops early when it reaches the goal.
pub fn search(task: &Task, goal: Goal, budget: u64) -> Option<Placement> {
    let largest = task.largest_bin();
    if task.tree.weights().iter().polled().any(|&weight| weight > largest) {
        return None;
    }
    let goal = Rank { cost: goal.cost, bins: goal.bins, ..Rank::default() };
    let plain = match start::plain(task, goal) {
        Some(plain) if plain.rank <= goal => return Some(plain.placement),
        plain => plain,
    };
    if let Some(best) = best_of_runs(task, plain, goal, budget) {
        return Some(best.placement);
    }

    let blind = Ranked::new(task, pack_blindly(task, budget)?);
    Some(best_of_runs(task, Some(blind), goal, budget)?.placement)
}

/// The best of `fallback` and several runs, each with its own order of siblings. The first run is the one
/// that a budget of [`RUN_STEPS`] makes, so more than that is never worse.
fn best_of_runs(task: &Task, fallback: Option<Ranked>, goal: Rank, budget: u64) -> Option<Ranked> {
    let rest = budget.saturating_sub(RUN_STEPS);
    let steps_per_run = RUN_STEPS.max(task.full_bins(task.largest_bin()) * RUN_STEPS_PER_BIN);
    let further_runs = if rest > 0 { (rest / steps_per_run).max(1) } else { 0 };

    let mut best: Option<Ranked> = None;
    for seed in 0..=further_runs {
        if best.as_ref().is_some_and(|best| best.rank <= goal) {
            break;
        }
        let steps = if seed == 0 { budget.min(RUN_STEPS) } else { rest / further_runs };
        if let Some(found) = run(task, fallback.as_ref(), goal, steps, seed) {
            best = Ranked::better(best, Some(Ranked::new(task, found)));
        }
    }
    Ranked::better(fallback, best)
}

/// Any packing at all, for bins so tight that the tree gets in the way of finding one.
fn pack_blindly(task: &Task, budget: u64) -> Option<Placement> {
    if let Some(placement) = start::first_fit_around_pins(task) {
        return Some(placement);
    }
    let leaves = task.tree.leaf_ids().map(|leaf| (leaf, NodeId::ROOT, task.tree.weights()[leaf]));
    let mut flat = task.tree.select(NodeId::ROOT, leaves);
    flat.set_costs(|_| 1);
    let any = Rank { cost: Cost::MAX, ..Rank::default() };
    run(&Task { tree: &flat, floor: 0, prepaid: 0, ..*task }, None, any, budget, 0)
}
