//! The sound placement that tidying starts from, and that whatever it does must beat.

use super::faults::is_sound;
use super::order;
use super::state::State;
use crate::{BinId, Weight};

pub struct Baseline {
    /// The journal's mark before any tidying.
    pub mark: usize,
    /// How far the dispersal had risen by then, since the plan began.
    rise: i64,
    moved: Weight,
    loads: Vec<Weight>,
    bins_in_use: usize,
}

/// What tidying has gained on the baseline, and at what price.
#[derive(Clone, Copy)]
pub struct Gain {
    /// How far the dispersal has fallen.
    pub dispersal: f64,
    /// The weight moved, plus one, so that it is never zero.
    pub weight: f64,
}

impl Baseline {
    pub fn new(state: &State) -> Self {
        Self {
            mark: state.mark(),
            rise: state.rise,
            moved: state.moved,
            loads: state.roster.ids().map(|bin| state.roster[bin].load).collect(),
            bins_in_use: state.roster.in_use,
        }
    }

    /// The most that a bin may end with: its limit, or its load in the baseline if that was higher.
    pub fn ceiling(&self, state: &State, bin: BinId) -> Weight {
        let load = self.loads.get(bin.index()).copied().unwrap_or(0);
        state.roster[bin].size.limit.max(load)
    }

    /// Keeps the moves since the baseline, and returns their gain. If there is no gain, or anything is
    /// amiss, it takes them all back.
    pub fn keep_if_better(&self, state: &mut State) -> Option<Gain> {
        order::drop_unsafe(state);
        if !self.is_beaten_by(state) {
            state.undo(self.mark);
            return None;
        }
        Some(Gain {
            dispersal: (self.rise - state.rise) as f64,
            weight: state.moved.saturating_sub(self.moved) as f64 + 1.0,
        })
    }

    /// Whether a state is sound, and has less dispersal than the baseline or as much in fewer bins.
    fn is_beaten_by(&self, state: &State) -> bool {
        let roster = &state.roster;
        let gains = (state.rise, roster.in_use) < (self.rise, self.bins_in_use);
        let empties_needed_bin = roster.forbids_empty && roster.in_use < self.bins_in_use;
        let is_light_enough =
            |bin: BinId| roster[bin].load <= self.ceiling(state, bin) || roster[bin].members.len() == 1;
        gains
            && !empties_needed_bin
            && state.moved <= state.budget
            && roster.ids().all(is_light_enough)
            && is_sound(state)
    }
}
