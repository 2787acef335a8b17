//! Mends a placement by moving as little as it can.
//!
//! New leaves join their nearest relatives. Then whatever is wrong is put right by [`shed`]ding
//! sibling groups to the nearest bins with room, or by [`repair`] where the bins are too tight for that.
//! [`trim`] takes back the moves that were not needed, [`settle`] sees that a second call has none to add,
//! and what is left of the budget goes to [`tidy`].
//! Bins that are within their capacity, and break no rule, give up nothing unless asked to, or unless
//! no plan is found without them.
//!
//! Start at [`rebalance`] below. Then read [`state`], which every other file works on, and [`attempt`],
//! which calls the means of mending in turn.
//!
//! Three words recur. A *unit* is a leaf, or a subtree that a rule holds together. An *atom* is what some
//! list of leaves has of one unit, and moves as one. A *zone* is a set of leaves that shares no bin with
//! the others, for the sake of `isolate`.

mod added;
mod attempt;
mod baseline;
mod expel;
mod faults;
mod fresh;
mod lot;
mod mend;
mod moves;
mod newcomers;
mod order;
mod repair;
mod roster;
mod rules;
mod settle;
mod shed;
mod spread;
mod state;
mod step;
mod tally;
mod tidy;
mod toward;
mod trim;
mod untangle;
mod wishes;
mod zones;

use std::cell::OnceCell;

use crate::interrupt::Polled;
use crate::units::Units;
use crate::{Error, LeafId, Placement, Problem, Tree, auto, check};
use attempt::Job;
pub use faults::Unmended;
use fresh::{Remaining, Target};
pub use wishes::{Wishes, undrained};

/// The moves that mend a placement, and what they leave unmended.
#[derive(Debug, Default)]
pub struct Plan {
    /// Leaves and the numbers of their new bins. Made one by one, none pushes a bin past its capacity.
    pub moves: Vec<(LeafId, u32)>,
    pub left: Unmended,
}

/// Plans the moves that mend `current`, and checks them. `numbers` are the numbers of its bins, ascending.
pub fn rebalance(
    tree: &Tree,
    problem: &Problem,
    wishes: &Wishes,
    current: Placement,
    numbers: &[u32],
) -> Result<Plan, Error> {
    if tree.leaf_count() == 0 {
        return Ok(Plan::default());
    }
    let remaining = Remaining::new(problem, &wishes.drain)?;
    let units = Units::new(tree, problem)?;

    let plan = if numbers.is_empty() {
        plan_first_packing(tree, &remaining)?
    } else {
        auto::check_supply(&units, &remaining.problem)?;
        let job = Job { tree, units: &units, problem, wishes, remaining, target: OnceCell::new() };
        plan_moves(&job, current.clone(), numbers)?
    };

    let limits = check::Limits { closed: &wishes.drain, max_moved: wishes.max_moved };
    let is_complete = plan.left == Unmended::default();
    check::plan(&units, &problem.bins, (current, numbers), &plan.moves, limits, is_complete)?;
    Ok(plan)
}

/// The plan for a tree of which no leaf has a bin yet.
fn plan_first_packing(tree: &Tree, remaining: &Remaining) -> Result<Plan, Error> {
    let Target { placement, numbers } = remaining.pack(tree)?;
    let moves = tree.leaf_ids().zip(placement.bins).map(|(leaf, bin)| (leaf, numbers[bin])).collect();
    Ok(Plan { moves, left: Unmended::default() })
}

/// The plan for a tree of which some leaves have bins.
fn plan_moves(job: &Job, current: Placement, numbers: &[u32]) -> Result<Plan, Error> {
    let mut state = settle::settle(job, current, numbers)?;
    if job.wishes.tidy > 0 && faults::is_sound(&state) {
        tidy::tidy(&mut state, job.wishes.tidy, job.problem.effort, job.target().ok());
    }
    state.close_gaps();

    let leaves = order::complete(&state).into_iter().polled();
    Ok(Plan {
        moves: leaves.map(|leaf| (leaf, state.roster[state.bins[leaf]].number)).collect(),
        left: faults::left(&state),
    })
}
