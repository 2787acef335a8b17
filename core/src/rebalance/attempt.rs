//! An *attempt* makes one plan, by ever costlier means until nothing is wrong: shedding, frugal shedding,
//! a search, and a fresh packing. Each plan is finished in the same way, and the best is kept.

use std::cell::OnceCell;

use fastrand::Rng;

use super::faults::{Faults, is_sound, least_to_move};
use super::fresh::{Remaining, Target};
use super::mend::{Manner, mend};
use super::moves::Move;
use super::state::{State, UNLIMITED};
use super::wishes::Wishes;
use super::zones::assign_zones;
use super::{added, newcomers, order, repair, spread, toward, trim};
use crate::units::Units;
use crate::{Error, Placement, Problem, Tree};

/// The search's budget of work: so much for each of the first leaves, and a little for every leaf.
const WORK_PER_EARLY_LEAF: u64 = 8_000;
const EARLY_LEAVES: u64 = 64;
const WORK_PER_LEAF: u64 = 16;
/// The search stops when it has this many complete plans to choose from.
const ENOUGH_PLANS: usize = 12;
/// How often spreading and trimming take turns.
const MOST_TURNS: usize = 3;

/// All that stays the same from one attempt to the next.
pub struct Job<'a> {
    pub tree: &'a Tree,
    pub units: &'a Units<'a>,
    pub problem: &'a Problem,
    pub wishes: &'a Wishes,
    pub remaining: Remaining,
    pub target: OnceCell<Result<Target, Error>>,
}

impl<'a> Job<'a> {
    /// A fresh packing, which is made at most once.
    pub fn target(&self) -> Result<&Target, Error> {
        self.target.get_or_init(|| self.remaining.pack(self.tree)).as_ref().map_err(Error::clone)
    }

    /// The state of a placement before any move.
    pub fn state(&self, current: Placement, numbers: &[u32]) -> State<'a> {
        let mut state = State::new(self.tree, self.units, self.problem, self.wishes, current, numbers);
        assign_zones(&mut state);
        state
    }

    /// Mends a state in which nothing has moved yet.
    pub fn attempt(&self, state: &mut State, make_room: bool) -> Result<(), Error> {
        let before = if state.any_new() { Faults::UNPLACED } else { Faults::of(state) };
        if !before.any() {
            return Ok(());
        }
        let unlimited = state.budget == UNLIMITED;
        let affordable = unlimited || least_to_move(state) <= state.budget;

        let mut best = Best { make_room, plan: None };
        best.try_shedding(state, Manner { make_room, frugal: false });
        if best.faults().any() && affordable {
            best.try_shedding(state, Manner { make_room: false, frugal: true });
        }
        if best.faults().unplaced || (best.faults().any() && affordable) {
            best.try_walks(state);
        }
        best.restore(state);

        if best.faults().unplaced || (unlimited && !is_sound(state)) {
            // The fresh packing also tells data that cannot fit from bins that are only stuck.
            toward::start_over(state, self.target()?);
            if state.moved <= state.budget && order::is_safe(state) {
                best.offer(state);
            }
            best.restore(state);
        }

        if best.faults().unplaced {
            return Err(Error::NoSafeOrder);
        }
        if unlimited && best.faults() >= before {
            drop_moves(state);
        }
        Ok(())
    }
}

/// Takes back all the moves so far, and makes these instead.
pub fn replace_moves(state: &mut State, moves: Vec<Move>) {
    state.undo(0);
    state.redo(moves);
    assign_zones(state);
}

/// Takes back all the moves so far.
pub fn drop_moves(state: &mut State) {
    replace_moves(state, Vec::new());
}

/// Makes the most of a safe plan in which every leaf has a place.
fn finish(state: &mut State, make_room: bool) {
    assign_zones(state);
    trim::plan(state, make_room);
    let mut after_trim = state.mark();
    added::fill(state);

    // Spreading and trimming may each give the other more to do.
    for _ in 0..MOST_TURNS {
        spread::spread(state);
        let after_spread = state.mark();
        if after_spread > after_trim {
            trim::plan(state, make_room);
        }
        after_trim = state.mark();
        if after_trim == after_spread {
            break;
        }
    }
    assign_zones(state);
}

/// How plans compare, field by field. The lowest is the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    faults: Faults,
    /// The rise in dispersal or the weight moved, whichever matters more for the way the plan was made.
    main_cost: i128,
    /// The other of those two costs.
    other_cost: i128,
}

struct Candidate {
    rank: Rank,
    moves: Vec<Move>,
}

/// The best plan so far.
struct Best {
    make_room: bool,
    plan: Option<Candidate>,
}

impl Best {
    fn faults(&self) -> Faults {
        self.plan.as_ref().map_or_else(Faults::default, |plan| plan.rank.faults)
    }

    /// Puts the moves of the best plan in the place of those that the state has.
    fn restore(&self, state: &mut State) {
        if let Some(plan) = &self.plan
            && plan.moves != state.moves_since(0)
        {
            replace_moves(state, plan.moves.clone());
        }
    }

    /// Makes a plan by shedding, from the placement as it was found.
    fn try_shedding(&mut self, state: &mut State, manner: Manner) {
        drop_moves(state);
        let all_placed = mend(state, manner);
        let faults = if all_placed {
            finish(state, manner.make_room);
            Faults::of(state)
        } else {
            Faults::UNPLACED
        };
        let rank = if manner.frugal {
            // To stop at the capacity is better than to go back to the limit only if it mends more.
            Rank { faults, main_cost: i128::MAX, other_cost: 0 }
        } else {
            Rank { faults, main_cost: state.rise.into(), other_cost: state.moved.into() }
        };
        self.keep_if_better(state, rank);
    }

    /// Takes ever longer walks, by turns from the best plan of shedding and from the placement as found.
    fn try_walks(&mut self, state: &mut State) {
        let leaves = state.tree.leaf_count() as u64;
        let until = state.work + WORK_PER_EARLY_LEAF * leaves.min(EARLY_LEAVES) + WORK_PER_LEAF * leaves;
        let shedding = self.plan.as_ref().map_or_else(Vec::new, |plan| plan.moves.clone());
        let mut rng = Rng::with_seed(0);
        let mut walks = 0;
        let mut found = 0;

        while state.work <= until && found < ENOUGH_PLANS {
            if walks % 2 == 0 {
                replace_moves(state, shedding.clone());
            } else {
                drop_moves(state);
                newcomers::join_relatives(state);
            }
            let steps = (8 + leaves as usize) * (1 + walks / 4);
            if repair::walk(state, &mut rng, steps, until) {
                self.offer(state);
                found += 1;
            }
            walks += 1;
        }
    }

    /// Takes a safe plan that was not made by shedding. Such plans differ most in the weight that they move.
    fn offer(&mut self, state: &mut State) {
        finish(state, self.make_room);
        let faults = Faults::of(state);
        let rank = Rank { faults, main_cost: state.moved.into(), other_cost: state.rise.into() };
        self.keep_if_better(state, rank);
    }

    fn keep_if_better(&mut self, state: &State, rank: Rank) {
        if self.plan.as_ref().is_none_or(|plan| rank < plan.rank) {
            self.plan = Some(Candidate { rank, moves: state.moves_since(0) });
        }
    }
}
