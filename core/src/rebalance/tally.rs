//! The weight and the number of some leaves.

use crate::Weight;

/// Tallies compare by weight, and then by the number of leaves, so that weightless leaves count too.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tally {
    pub weight: Weight,
    pub leaves: usize,
}

impl Tally {
    pub fn add_leaf(&mut self, weight: Weight) {
        self.weight += weight;
        self.leaves += 1;
    }

    pub fn remove_leaf(&mut self, weight: Weight) {
        self.weight -= weight;
        self.leaves -= 1;
    }
}
