//! Which bin each leaf is in.

use crate::interrupt::{Polled, filled};
use crate::{BinId, Tree, Weight};

/// An assignment of leaves to bins.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Placement {
    /// The bin of each leaf, or `NONE` for a leaf that is not placed.
    pub bins: Vec<BinId>,
    /// The number of bins, which is above every bin id. Some bins may be unused.
    pub bin_count: usize,
}

/// A placement, and the numbers that the user knows its bins by.
pub struct NumberedPlacement {
    pub placement: Placement,
    /// The number of each bin, ascending.
    pub numbers: Vec<u32>,
}

impl Placement {
    pub fn new(bins: Vec<BinId>) -> Self {
        // `NONE` wraps around to 0, and so counts for nothing.
        let bin_count = bins.iter().polled().map(|&BinId(id)| id.wrapping_add(1)).max().unwrap_or(0) as usize;
        Self { bins, bin_count }
    }

    /// Renumbers the bins in the order of their first leaves, without gaps.
    pub fn in_tree_order(mut self) -> Self {
        let mut numbers = filled(BinId::NONE, self.bin_count);
        self.bin_count = 0;
        for bin in self.bins.iter_mut().polled().filter(|bin| bin.is_some()) {
            if numbers[*bin].is_none() {
                numbers[*bin] = BinId::new(self.bin_count);
                self.bin_count += 1;
            }
            *bin = numbers[*bin];
        }
        self
    }

    /// The weight in each bin.
    pub fn loads(&self, tree: &Tree) -> Vec<Weight> {
        self.sum_by_bin(tree.weights().iter().copied())
    }

    /// The number of leaves in each bin.
    pub fn sizes(&self) -> Vec<u64> {
        self.sum_by_bin(std::iter::repeat(1))
    }

    fn sum_by_bin(&self, values: impl Iterator<Item = u64>) -> Vec<u64> {
        let mut sums = filled(0, self.bin_count);
        for (&bin, value) in self.bins.iter().zip(values).polled().filter(|(bin, _)| bin.is_some()) {
            sums[bin] += value;
        }
        sums
    }
}
