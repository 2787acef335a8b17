//! The *frontier* of a bin that is being filled: the subtrees that it has passed and could split.

use fastrand::Rng;

use super::heap::{Heap, Slot};
use super::parts::Parts;
use crate::{Cost, Weight};

/// A subtree that the bin could split.
#[derive(Clone, Copy)]
pub struct Splittable {
    pub slot: Slot,
    /// What the way down to the subtree would add to the bin's cost.
    pub way: Cost,
}

/// What one attempt to fill a bin has seen of the heap.
#[derive(Default)]
pub struct Frontier {
    pub subtrees: Vec<Splittable>,
    /// The number of the attempt, with which it marks the entries that it has looked inside.
    pub visitor: u32,
}

impl Frontier {
    /// Starts another attempt, which has seen nothing.
    pub fn reset(&mut self) {
        self.visitor += 1;
        self.subtrees.clear();
    }

    /// A random subtree, from position `first` on, of which splitting could put something in `gap`. Any that
    /// are drawn and of no use are dropped.
    pub fn draw(
        &mut self,
        rng: &mut Rng,
        heap: &Heap,
        parts: &Parts,
        first: usize,
        gap: Weight,
    ) -> Option<Splittable> {
        while first < self.subtrees.len() {
            let at = rng.usize(first..self.subtrees.len());
            let entry = &heap.entries[self.subtrees[at].slot];
            if entry.leaves > 0 && entry.visitor != self.visitor && parts.all[entry.part].grain <= gap {
                return Some(self.subtrees[at]);
            }
            self.subtrees.swap_remove(at);
        }
        None
    }
}
