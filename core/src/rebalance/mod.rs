//! Mends a placement by moving as little as it can.
//!
//! New leaves join their nearest relatives. Then whatever is wrong is put right by [`shed`]ding
//! sibling groups to the nearest bins with room, or by [`repair`] where the bins are too tight for that.
//! [`trim`] takes back the moves that were not needed, [`settle`] sees that a second call has none to add,
//! and what is left of the budget goes to [`tidy`].
//! Bins that are within their capacity, and break no rule, give up nothing unless asked to, or unless
//! no plan is found without them.

mod added;
mod attempt;
mod baseline;
mod expel;
mod faults;
mod fresh;
mod lot;
mod mend;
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
pub use faults::Left;
pub use wishes::{Wishes, undrained};

#[derive(Debug, Default)]
pub struct Plan {
    /// Leaves and the numbers of their new bins. Made one by one, none pushes a bin past its capacity.
    pub moves: Vec<(LeafId, u32)>,
    pub left: Left,
}

/// `numbers` are those of the bins of `current`, ascending.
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
    let remaining = fresh::Remaining::new(problem, &wishes.drain)?;
    let units = Units::new(tree, problem)?;
    let plan = if numbers.is_empty() {
        let (placement, numbers) = remaining.pack(tree)?;
        let moves = tree.leaf_ids().zip(placement.bins).map(|(leaf, bin)| (leaf, numbers[bin])).collect();
        Plan { moves, left: Left::default() }
    } else {
        auto::check_supply(&units, &remaining.problem)?;
        let job = Job { tree, units: &units, problem, wishes, remaining, target: OnceCell::new() };
        plan(&job, current.clone(), numbers)?
    };
    let limits = check::Limits { closed: &wishes.drain, max_moved: wishes.max_moved };
    check::plan(
        &units,
        &problem.bins,
        (current, numbers),
        &plan.moves,
        limits,
        plan.left == Left::default(),
    )?;
    Ok(plan)
}

fn plan(job: &Job, current: Placement, numbers: &[u32]) -> Result<Plan, Error> {
    let mut state = settle::settle(job, current, numbers)?;
    if job.wishes.tidy > 0 && faults::left(&state) == Left::default() {
        tidy::tidy(&mut state, job.wishes.tidy, job.problem.effort, job.target().ok());
    }
    state.close_gaps();

    let moves = order::complete(&state).into_iter().polled();
    Ok(Plan {
        moves: moves.map(|leaf| (leaf, state.roster[state.bins[leaf]].number)).collect(),
        left: faults::left(&state),
    })
}
