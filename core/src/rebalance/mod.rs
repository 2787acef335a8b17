//! Mends a placement by moving as little as it can.
//!
//! New leaves join their nearest relatives. Then whatever is wrong is put right by [`shed`]ding
//! sibling groups to the nearest bins with room, and what is left of the budget goes to [`tidy`].
//! Bins that are within their capacity, and break no rule, give up nothing unless asked to.

mod fresh;
mod lot;
mod mend;
mod order;
mod roster;
mod rules;
mod shed;
mod state;
mod tidy;
mod toward;

use std::collections::BTreeSet;

use crate::interrupt::Polled;
use crate::units::Units;
use crate::{Error, LeafId, Placement, Problem, Tree, Weight, auto};
use state::State;

#[derive(Clone, Debug, Default)]
pub struct Wishes {
    /// The numbers of bins to empty.
    pub drain: Vec<u32>,
    /// The most weight to move, not counting leaves that had no bin.
    pub max_moved: Option<Weight>,
    /// The most weight to move for the sake of dispersal alone.
    pub tidy: Weight,
    /// A bin that its new leaves would overfill may count as overfull, where that adds less dispersal
    /// than sending them elsewhere.
    pub make_room: bool,
    /// The capacity only stands for "not far above the mean", and an overfull bin goes back to about the mean.
    pub even: bool,
}

/// How many of the bins from 1 to `count` are not in `drain`.
pub fn undrained(count: u32, drain: &[u32]) -> u32 {
    count - drain.iter().filter(|bin| (1..=count).contains(bin)).collect::<BTreeSet<_>>().len() as u32
}

/// What is still wrong after the moves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Left {
    pub overfull_bins: usize,
    /// Their weight above their capacities.
    pub overload: Weight,
    /// Leaves in bins that should be empty, and their weight.
    pub undrained: usize,
    pub undrained_weight: Weight,
    /// Leaves that are not where `pin`, `keep_together` or `isolate` wants them.
    pub against_rules: usize,
}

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
    if numbers.is_empty() {
        let (placement, numbers) = remaining.pack(tree)?;
        let moves = tree.leaf_ids().zip(placement.bins).map(|(leaf, bin)| (leaf, numbers[bin])).collect();
        return Ok(Plan { moves, left: Left::default() });
    }
    let units = Units::new(tree, problem)?;
    auto::check_supply(&units, &remaining.problem)?;

    let mut state = State::new(tree, &units, problem, wishes, current, numbers);
    let placed = mend::mend(&mut state, wishes.make_room);
    let left = mend::left(&state);
    if !placed || (left != Left::default() && wishes.max_moved.is_none()) {
        // Shedding never swaps, and tight bins may need it. A fresh packing says whether anything can help.
        let target = remaining.pack(tree)?;
        if !toward::start_over(&mut state, &target) && !placed {
            return Err(Error::NoSafeOrder);
        }
    } else if wishes.tidy > 0 && left == Left::default() {
        tidy::tidy(&mut state, wishes.tidy, problem.effort, remaining.pack(tree).ok());
    }

    let new = tree.leaf_ids().filter(|&leaf| state.is_new(leaf));
    let moves = order::order(&state).safe.into_iter().chain(new).polled();
    Ok(Plan {
        moves: moves.map(|leaf| (leaf, state.roster[state.bins[leaf]].number)).collect(),
        left: mend::left(&state),
    })
}
