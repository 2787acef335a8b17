//! Subset sum with a limit on its steps.

use crate::Weight;

#[derive(Default)]
pub struct Subset {
    rest: Vec<Weight>,
    trial: Vec<usize>,
    /// The positions of the chosen items.
    pub best: Vec<usize>,
    /// The room that they leave.
    pub gap: Weight,
}

impl Subset {
    /// Fills `room` as fully as it can from items that come heaviest first. The first try is the
    /// greedy one, and heavy items win ties, which saves the light ones for later. Returns the steps taken.
    pub fn choose<T>(&mut self, items: &[(Weight, T)], room: Weight, steps: usize) -> usize {
        self.rest.clear();
        self.rest.resize(items.len() + 1, 0);
        (0..items.len()).rev().for_each(|at| self.rest[at] = self.rest[at + 1] + items[at].0);
        self.trial.clear();
        self.best.clear();
        self.gap = room;
        let (mut gap, mut next, mut taken) = (room, 0, 0);
        loop {
            while next < items.len() && gap.saturating_sub(self.rest[next]) < self.gap {
                taken += 1;
                if items[next].0 <= gap {
                    gap -= items[next].0;
                    self.trial.push(next);
                }
                next += 1;
            }
            if gap < self.gap {
                self.gap = gap;
                self.best.clone_from(&self.trial);
            }
            let Some(last) = self.trial.pop().filter(|_| self.gap > 0 && taken < steps) else { return taken };
            gap += items[last].0;
            next = last + 1;
            while next < items.len() && items[next].0 == items[last].0 {
                next += 1;
            }
        }
    }
}
