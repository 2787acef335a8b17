//! Makes a plan that a second call adds nothing to.
//!
//! A placement with no faults needs no moves, so a complete plan is such a plan. For any other, the second
//! call is tried here, and its moves are made part of the first until there are none. Each round lowers the
//! faults.
//!
//! Rarely, a later round gets further only by moving a leaf again, and no order is safe in which that leaf
//! moves once. Then the plan leaves it where it is, and the same test is made of what remains.

use std::collections::BTreeSet;

use super::attempt::{Job, drop_moves, replace_moves};
use super::faults::Faults;
use super::moves::Move;
use super::state::{State, UNLIMITED};
use super::zones::assign_zones;
use super::{order, trim};
use crate::interrupt::Polled;
use crate::{BinId, Error, LeafId, Placement};

/// How many further calls are tried before a plan counts as one that does not settle.
const MOST_ROUNDS: usize = 16;

/// Makes the plan, and returns the state after it.
pub fn settle<'a>(job: &Job<'a>, current: Placement, numbers: &[u32]) -> Result<State<'a>, Error> {
    let settled = |current, make_room| -> Result<State<'a>, Error> {
        let mut state = job.state(current, numbers);
        make_final(job, &mut state, make_room)?;
        Ok(state)
    };
    if !job.wishes.make_room || current.bins.iter().polled().all(|bin| bin.is_some()) {
        return settled(current, false);
    }

    let with_room = match settled(current.clone(), true) {
        Ok(state) => state,
        Err(Error::NoSafeOrder) => return settled(current, false),
        Err(error) => return Err(error),
    };
    let faults = Faults::of(&with_room);
    if !faults.any() && with_room.moved == 0 {
        return Ok(with_room);
    }

    // Each bin makes room only where it gains by that, but it may take room that others would gain more by.
    if let Ok(plain) = settled(current, false)
        && (Faults::of(&plain), plain.rise, plain.moved) <= (faults, with_room.rise, with_room.moved)
    {
        return Ok(plain);
    }
    Ok(with_room)
}

/// Makes a plan that a second call adds nothing to. Under `max_moved` one attempt is all, since a second
/// call has a new budget.
fn make_final(job: &Job, state: &mut State, make_room: bool) -> Result<(), Error> {
    if job.wishes.max_moved.is_some() {
        return job.attempt(state, make_room);
    }
    if !state.any_new() {
        return settle_placed(job, state);
    }
    job.attempt(state, make_room)?;
    if let Rounds::Settled = add_rounds(job, state, |next| job.attempt(next, false))? {
        return Ok(());
    }

    // Placing only the new leaves uses up no leaf's one move, so any plan can follow that.
    let unsettled = state.moves_since(0);
    drop_moves(state);
    state.budget = 0;
    let placing = job.attempt(state, false);
    state.budget = UNLIMITED;
    if placing.is_ok() && state.roster.all.iter().all(|bin| bin.arrivals.leaves == 0) {
        add_rounds(job, state, |next| settle_placed(job, next))?;
    } else {
        replace_moves(state, unsettled);
    }
    Ok(())
}

/// Settles a state without new leaves, where to make no move is a plan too, and a final one.
fn settle_placed(job: &Job, state: &mut State) -> Result<(), Error> {
    let held_back = plan_holding_back(job, state)?;
    if !held_back {
        return Ok(());
    }
    let rounds = add_rounds(job, state, |next| {
        plan_holding_back(job, next)?;
        Ok(())
    })?;
    if let Rounds::Unsettled { .. } = rounds {
        drop_moves(state);
    }
    Ok(())
}

/// Plans in rounds, and leaves out the moves that a later round would redo. Returns whether it had to,
/// because the rounds did not settle.
fn plan_holding_back(job: &Job, state: &mut State) -> Result<bool, Error> {
    let before = Faults::of(state);
    job.attempt(state, false)?;
    let Rounds::Unsettled { moving_twice } = add_rounds(job, state, |next| job.attempt(next, false))? else {
        return Ok(false);
    };

    state.move_to_origins(moving_twice);
    order::drop_unsafe(state);
    assign_zones(state);
    trim::plan(state, false);
    assign_zones(state);
    if Faults::of(state) >= before {
        drop_moves(state);
    }
    Ok(true)
}

/// How [`add_rounds`] ended.
enum Rounds {
    /// A further call would make no move.
    Settled,
    /// A further call would make moves that have no safe order together with the plan's, or the rounds
    /// ran out.
    Unsettled { moving_twice: Vec<LeafId> },
}

/// Adds the moves that `call` would make next to those of the state, until there are none.
fn add_rounds(
    job: &Job,
    state: &mut State,
    call: impl Fn(&mut State) -> Result<(), Error>,
) -> Result<Rounds, Error> {
    for _ in 0..MOST_ROUNDS {
        if state.journal.is_empty() || !Faults::of(state).any() {
            return Ok(Rounds::Settled);
        }
        let mut next = state_of_next_call(job, state);
        call(&mut next)?;
        let later = order::order(&next).safe;
        if later.is_empty() {
            return Ok(Rounds::Settled);
        }

        // One round's order after the other's is the likeliest to be safe.
        let earlier = order::complete(state).into_iter().polled();
        let earlier = earlier.map(|leaf| Move { leaf, to: state.bins[leaf] }).collect();
        replace_moves(state, earlier);
        let has_moved = |&leaf: &LeafId| !state.is_new(leaf) && state.origins[leaf] != state.bins[leaf];
        let moving_twice = later.iter().copied().polled().filter(has_moved).collect();

        let mark = state.mark();
        for leaf in later {
            let bin = state.roster.find_or_open(next.roster[next.bins[leaf]].number);
            state.move_leaf(leaf, bin);
        }
        if !order::is_safe(state) {
            state.undo(mark);
            assign_zones(state);
            return Ok(Rounds::Unsettled { moving_twice });
        }
        assign_zones(state);
    }
    Ok(Rounds::Unsettled { moving_twice: Vec::new() })
}

/// The state that the next call starts from, once the moves are made. It knows only the bins in use.
fn state_of_next_call<'a>(job: &Job<'a>, state: &mut State) -> State<'a> {
    state.close_gaps();
    let all = &state.roster.all;
    let in_use = all.iter().polled().filter(|bin| !bin.members.is_empty());
    let numbers: BTreeSet<_> = in_use.map(|bin| bin.number).collect();
    let numbers = Vec::from_iter(numbers);

    let next_ids: Vec<_> =
        all.iter().map(|bin| numbers.binary_search(&bin.number).map_or(BinId::NONE, BinId::new)).collect();
    let bins = state.bins.iter().polled().map(|&bin| next_ids[bin]).collect();
    job.state(Placement { bins, bin_count: numbers.len() }, &numbers)
}
