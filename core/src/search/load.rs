//! One bin as the search fills it.

use super::parts::PartId;
use super::task::Task;
use crate::Weight;

/// A bin and the pieces in it.
#[derive(Clone, Debug, Default)]
pub struct Load {
    pub size: Weight,
    pub weight: Weight,
    pub pieces: Vec<PartId>,
    /// Whether this is an *overflow* bin, which does not exist. It holds what has not been fitted into the
    /// others yet, and comes after them.
    pub is_overflow: bool,
}

impl Load {
    pub fn of_size(size: Weight) -> Self {
        Self { size, ..Self::default() }
    }

    /// The bin at this position of a task, with nothing in it.
    pub fn for_bin(task: &Task, bin: usize) -> Self {
        Self { is_overflow: task.more.is_none() && bin >= task.sizes.len(), ..Self::of_size(task.size(bin)) }
    }

    pub fn room(&self) -> Weight {
        self.size - self.weight
    }

    /// What the bin adds to the overflow. An overflow bin in use counts for 1 more than its weight, so that
    /// weightless leaves count too.
    pub fn overflow(&self) -> i128 {
        if self.is_overflow { i128::from(self.weight) + i128::from(!self.pieces.is_empty()) } else { 0 }
    }

    /// By how much a real bin is below the floor.
    pub fn shortfall(&self, floor: Weight) -> i128 {
        if self.is_overflow { 0 } else { floor.saturating_sub(self.weight).into() }
    }
}
