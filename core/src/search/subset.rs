//! Subset sum with a limit on its steps.

use super::heap::Slot;
use crate::Weight;

/// Something in the heap that a bin could take whole.
#[derive(Clone, Copy)]
pub struct Item {
    pub weight: Weight,
    pub slot: Slot,
}

/// The result of the latest subset sum, and buffers that the next one uses again.
#[derive(Default)]
pub struct Subset {
    /// For each position, the weight of the items from there on.
    rest: Vec<Weight>,
    /// The positions of the items that are being tried.
    trial: Vec<usize>,
    /// The positions of the chosen items.
    pub best: Vec<usize>,
    /// The room that the chosen items leave.
    pub gap: Weight,
}

impl Subset {
    /// Fills `room` as fully as it can from items that come heaviest first. The first try is the
    /// greedy one, and heavy items win ties, which saves the light ones for later. Returns the steps taken.
    pub fn choose(&mut self, items: &[Item], room: Weight, most_steps: usize) -> usize {
        self.rest.clear();
        self.rest.resize(items.len() + 1, 0);
        for (at, item) in items.iter().enumerate().rev() {
            self.rest[at] = self.rest[at + 1] + item.weight;
        }
        self.trial.clear();
        self.best.clear();
        self.gap = room;

        let mut gap = room;
        let mut next = 0;
        let mut steps = 0;
        loop {
            // Take whatever fits, for as long as the rest could beat the best.
            while next < items.len() && gap.saturating_sub(self.rest[next]) < self.gap {
                steps += 1;
                if items[next].weight <= gap {
                    gap -= items[next].weight;
                    self.trial.push(next);
                }
                next += 1;
            }
            if gap < self.gap {
                self.gap = gap;
                self.best.clone_from(&self.trial);
            }
            if self.gap == 0 || steps >= most_steps {
                return steps;
            }

            // Put the last item back, and go on with the lighter ones.
            let Some(last) = self.trial.pop() else { return steps };
            gap += items[last].weight;
            next = last + 1;
            while next < items.len() && items[next].weight == items[last].weight {
                next += 1;
            }
        }
    }
}
