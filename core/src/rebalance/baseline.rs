//! The sound placement that tidying starts from, and that whatever it does must beat.

use super::faults::{Left, left};
use super::order;
use super::state::State;
use crate::{BinId, Weight};

pub struct Baseline {
    /// The length of the journal.
    pub mark: usize,
    rise: i64,
    moved: Weight,
    loads: Vec<Weight>,
    used: usize,
}

impl Baseline {
    pub fn new(state: &State) -> Self {
        let loads = state.roster.ids().map(|bin| state.roster[bin].load).collect();
        Self {
            mark: state.journal.len(),
            rise: state.rise,
            moved: state.moved,
            loads,
            used: state.roster.in_use,
        }
    }

    /// A bin may end above its limit only if it was there already, and no higher.
    pub fn ceiling(&self, state: &State, bin: BinId) -> Weight {
        state.roster[bin].size.limit.max(self.loads.get(bin.index()).copied().unwrap_or(0))
    }

    /// The gain and the weight moved. If there is no gain, or anything is amiss, it takes all back.
    pub fn keep_if_sound(&self, state: &mut State) -> Option<(f64, f64)> {
        order::drop_unsafe(state);
        let used = state.roster.in_use;
        let alone = |bin: BinId| state.roster[bin].members.len() == 1;
        let sound = (state.rise, used) < (self.rise, self.used)
            && (used >= self.used || !state.roster.none_empty)
            && state.moved <= state.budget
            && state.roster.ids().all(|bin| state.roster[bin].load <= self.ceiling(state, bin) || alone(bin))
            && left(state) == Left::default();
        if !sound {
            state.undo(self.mark);
        }
        sound.then(|| ((self.rise - state.rise) as f64, state.moved.saturating_sub(self.moved) as f64 + 1.0))
    }
}
