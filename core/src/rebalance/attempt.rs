//! An *attempt* makes one plan, by ever costlier means until nothing is wrong: shedding, frugal shedding,
//! a search, and a fresh packing. Each plan is finished in the same way, and the best is kept.

use std::cell::OnceCell;

use fastrand::Rng;

use super::faults::{Faults, Left, least_to_move, left};
use super::fresh::{Remaining, Target};
use super::mend::{Manner, mend};
use super::state::State;
use super::wishes::Wishes;
use super::zones::assign_zones;
use super::{added, newcomers, order, repair, spread, toward, trim};
use crate::units::Units;
use crate::{BinId, Error, LeafId, Placement, Problem, Tree, Weight};

/// The search's budget of work: so much for each of the first leaves, and a little for each of the rest.
const WORK_PER_EARLY_LEAF: u64 = 8_000;
const EARLY_LEAVES: u64 = 64;
const WORK_PER_LEAF: u64 = 16;
/// It stops when it has this many complete plans to choose from.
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

    pub fn state(&self, current: Placement, numbers: &[u32]) -> State<'a> {
        let mut state = State::new(self.tree, self.units, self.problem, self.wishes, current, numbers);
        assign_zones(&mut state);
        state
    }

    /// Mends a state in which nothing has moved yet.
    pub fn attempt(&self, state: &mut State, make_room: bool) -> Result<(), Error> {
        let unlimited = state.budget == Weight::MAX;
        let before = if state.any_new() { Faults::UNPLACED } else { Faults::of(state) };
        if !before.any() {
            return Ok(());
        }
        let affordable = unlimited || least_to_move(state) <= state.budget;
        let mut best = Best { make_room, plan: None };
        best.mend(state, Manner { make_room, frugal: false });
        if best.faults().any() && affordable {
            best.mend(state, Manner { make_room: false, frugal: true });
        }
        if best.faults().unplaced || (best.faults().any() && affordable) {
            best.search(state);
        }
        best.restore(state);
        if best.faults().unplaced || (unlimited && left(state) != Left::default()) {
            // This also tells data that cannot fit from bins that are only stuck.
            toward::start_over(state, self.target()?);
            if state.moved <= state.budget && order::order(state).stuck.is_empty() {
                best.offer(state);
            }
            best.restore(state);
        }
        if best.faults().unplaced {
            return Err(Error::NoSafeOrder);
        } else if unlimited && best.faults() >= before {
            replace(state, Vec::new());
        }
        Ok(())
    }
}

/// Drops all the moves so far for these.
pub fn replace(state: &mut State, moves: Vec<(LeafId, BinId)>) {
    state.undo(0);
    state.redo(moves);
    assign_zones(state);
}

/// Makes the most of a safe plan in which every leaf has a place.
fn finish(state: &mut State, make_room: bool) {
    assign_zones(state);
    trim::plan(state, make_room);
    let mut trimmed = state.journal.len();
    added::fill(state);
    // Either may give the other more to do.
    for _ in 0..MOST_TURNS {
        spread::spread(state);
        let mark = state.journal.len();
        if mark > trimmed {
            trim::plan(state, make_room);
        }
        trimmed = state.journal.len();
        if trimmed == mark {
            break;
        }
    }
    assign_zones(state);
}

struct Candidate {
    faults: Faults,
    /// Among plans with equal faults, the lowest is kept.
    cost: (i128, i128),
    moves: Vec<(LeafId, BinId)>,
}

/// The best plan so far.
struct Best {
    make_room: bool,
    plan: Option<Candidate>,
}

impl Best {
    fn faults(&self) -> Faults {
        self.plan.as_ref().map_or_else(Faults::default, |plan| plan.faults)
    }

    fn restore(&self, state: &mut State) {
        if let Some(plan) = self.plan.as_ref().filter(|plan| plan.moves != state.moves_since(0)) {
            replace(state, plan.moves.clone());
        }
    }

    fn mend(&mut self, state: &mut State, manner: Manner) {
        replace(state, Vec::new());
        let placed = mend(state, manner);
        if placed {
            finish(state, manner.make_room);
        }
        // To stop at the capacity is better than to go back to the limit only if it mends more.
        let cost = if manner.frugal { (i128::MAX, 0) } else { (state.rise.into(), state.moved.into()) };
        self.keep_if_better(state, if placed { Faults::of(state) } else { Faults::UNPLACED }, cost);
    }

    /// Takes a safe plan that was not made by shedding. Such plans differ most in the weight that they move.
    fn offer(&mut self, state: &mut State) {
        finish(state, self.make_room);
        self.keep_if_better(state, Faults::of(state), (state.moved.into(), state.rise.into()));
    }

    fn keep_if_better(&mut self, state: &State, faults: Faults, cost: (i128, i128)) {
        if self.plan.as_ref().is_none_or(|plan| (faults, cost) < (plan.faults, plan.cost)) {
            self.plan = Some(Candidate { faults, cost, moves: state.moves_since(0) });
        }
    }

    /// Ever longer walks, by turns from the best plan of shedding and from the placement as it was found.
    fn search(&mut self, state: &mut State) {
        let leaves = state.tree.leaf_count() as u64;
        let until = state.work + WORK_PER_EARLY_LEAF * leaves.min(EARLY_LEAVES) + WORK_PER_LEAF * leaves;
        let shed = self.plan.as_ref().map_or_else(Vec::new, |plan| plan.moves.clone());
        let (mut rng, mut walks, mut found) = (Rng::with_seed(0), 0, 0);
        while state.work <= until && found < ENOUGH_PLANS {
            if walks % 2 == 0 {
                replace(state, shed.clone());
            } else {
                replace(state, Vec::new());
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
}
