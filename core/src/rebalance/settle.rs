//! Makes a plan that a second call adds nothing to.
//!
//! A placement with no faults needs no moves, so a complete plan is such a plan. For any other, the second
//! call is tried here, and its moves are made part of the first until there are none. Each round lowers the
//! faults.
//!
//! Rarely, a later round gets further only by moving a leaf again, and no order is safe in which that leaf
//! moves once. Then the plan leaves it where it is, and the same test is made of what remains.

use std::collections::BTreeSet;

use super::attempt::{Job, replace};
use super::faults::Faults;
use super::state::State;
use super::zones::assign_zones;
use super::{order, trim};
use crate::interrupt::Polled;
use crate::{BinId, Error, LeafId, Placement, Weight};

/// How many further calls are tried before a plan counts as one that does not settle.
const MOST_ROUNDS: usize = 16;

/// The state after the plan.
pub fn settle<'a>(job: &Job<'a>, current: Placement, numbers: &[u32]) -> Result<State<'a>, Error> {
    let settled = |current, make_room| {
        let mut state = job.state(current, numbers);
        make_final(job, &mut state, make_room).map(|()| (Faults::of(&state), state))
    };
    if !job.wishes.make_room || current.bins.iter().polled().all(|bin| bin.is_some()) {
        return Ok(settled(current, false)?.1);
    }
    // Each bin makes room only where it gains by that, but it may take room that others would gain more by.
    let (faults, roomy) = match settled(current.clone(), true) {
        Ok((faults, state)) if !faults.any() && state.moved == 0 => return Ok(state),
        Ok(outcome) => outcome,
        Err(Error::NoSafeOrder) => return Ok(settled(current, false)?.1),
        Err(error) => return Err(error),
    };
    let is_as_good = |(other, plain): &(Faults, State)| {
        (*other, plain.rise, plain.moved) <= (faults, roomy.rise, roomy.moved)
    };
    Ok(settled(current, false).ok().filter(is_as_good).map_or(roomy, |plain| plain.1))
}

fn make_final(job: &Job, state: &mut State, make_room: bool) -> Result<(), Error> {
    if job.wishes.max_moved.is_some() {
        return job.attempt(state, make_room);
    } else if !state.any_new() {
        return settle_placed(job, state);
    }
    job.attempt(state, make_room)?;
    if extend(job, state, |next| job.attempt(next, false))?.is_some() {
        // Leaves that are only placed take no leaf's one move, so any plan can follow.
        let moves = state.moves_since(0);
        replace(state, Vec::new());
        state.budget = 0;
        let placed =
            job.attempt(state, false).is_ok() && state.roster.all.iter().all(|bin| bin.arrivals == 0);
        state.budget = Weight::MAX;
        if placed {
            extend(job, state, |next| settle_placed(job, next))?;
        } else {
            replace(state, moves);
        }
    }
    Ok(())
}

/// For a state without new leaves, where to make no move is a plan too, and a final one.
fn settle_placed(job: &Job, state: &mut State) -> Result<(), Error> {
    if hold_back(job, state)? && extend(job, state, |next| hold_back(job, next).map(|_| ()))?.is_some() {
        replace(state, Vec::new());
    }
    Ok(())
}

/// Plans in rounds, and leaves out the moves that a later round would redo. Returns whether there were any.
fn hold_back(job: &Job, state: &mut State) -> Result<bool, Error> {
    let before = Faults::of(state);
    job.attempt(state, false)?;
    let Some(twice) = extend(job, state, |next| job.attempt(next, false))? else { return Ok(false) };
    twice.into_iter().for_each(|leaf| state.move_all([leaf], state.origins[leaf]));
    order::drop_unsafe(state);
    assign_zones(state);
    trim::plan(state, false);
    assign_zones(state);
    if Faults::of(state) >= before {
        replace(state, Vec::new());
    }
    Ok(true)
}

/// Adds the moves that `call` would make next to those of the state, until there are none. If that does not
/// come about safely, it returns the leaves that would have to move twice.
fn extend(
    job: &Job,
    state: &mut State,
    call: impl Fn(&mut State) -> Result<(), Error>,
) -> Result<Option<Vec<LeafId>>, Error> {
    for _ in 0..MOST_ROUNDS {
        if state.journal.is_empty() || !Faults::of(state).any() {
            return Ok(None);
        }
        let mut next = as_found_next(job, state);
        call(&mut next)?;
        let later = order::order(&next).safe;
        if later.is_empty() {
            return Ok(None);
        }
        // One round's order after the other's is the likeliest to be safe.
        let earlier = order::complete(state).into_iter().polled().map(|leaf| (leaf, state.bins[leaf]));
        replace(state, earlier.collect());
        let has_moved = |&leaf: &LeafId| !state.is_new(leaf) && state.origins[leaf] != state.bins[leaf];
        let (mark, twice) = (state.journal.len(), later.iter().copied().polled().filter(has_moved).collect());
        for leaf in later {
            let bin = state.roster.numbered(next.roster[next.bins[leaf]].number);
            state.move_all([leaf], bin);
        }
        let is_safe = order::order(state).stuck.is_empty();
        if !is_safe {
            state.undo(mark);
        }
        assign_zones(state);
        if !is_safe {
            return Ok(Some(twice));
        }
    }
    Ok(Some(Vec::new()))
}

/// The state that the next call starts from, once the moves are made.
fn as_found_next<'a>(job: &Job<'a>, state: &mut State) -> State<'a> {
    state.close_gaps();
    let by_bin: Vec<_> = state.roster.all.iter().map(|bin| bin.number).collect();
    let used = state.roster.ids().filter(|&bin| !state.roster[bin].members.is_empty());
    let numbers: Vec<_> = used.map(|bin| by_bin[bin]).collect::<BTreeSet<_>>().into_iter().collect();
    let ids: Vec<_> =
        by_bin.iter().map(|number| numbers.binary_search(number).map_or(BinId::NONE, BinId::new)).collect();
    let bins = state.bins.iter().polled().map(|&bin| ids[bin]).collect();
    job.state(Placement { bins, bin_count: numbers.len() }, &numbers)
}
