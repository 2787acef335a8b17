//! First fit decreasing, blind to the tree: the baseline.
//!
//! Uses at most 11/9 of the fewest bins, plus one, and promises nothing about dispersal. O(n log n).

use std::cmp::Reverse;

use crate::interrupt::{Polled, filled, sort_by_key};
use crate::{BinId, LeafId, Placement, Tree, Weight};

pub fn ffd(tree: &Tree, capacity: Weight) -> Placement {
    let enough = enough_bins(tree, capacity);
    let mut placement = Placement { bins: filled(BinId::NONE, tree.leaf_count()), bin_count: enough };
    first_fit(tree, &filled(capacity, enough), &mut placement.bins);
    // Only leaves above the capacity are left, and each gets a bin of its own.
    for bin in placement.bins.iter_mut().polled().filter(|bin| bin.is_none()) {
        *bin = BinId::new(placement.bin_count);
        placement.bin_count += 1;
    }
    placement.in_tree_order()
}

/// A number of bins that first fit cannot run out of.
fn enough_bins(tree: &Tree, capacity: Weight) -> usize {
    if capacity == 0 {
        return tree.leaf_count();
    }
    // Any two bins of a first fit hold more than one capacity together.
    let enough = (tree.total_weight() / capacity).saturating_mul(2).saturating_add(2);
    enough.min(tree.leaf_count() as u64) as usize
}

/// Puts the leaves that have no bin yet in bins with this much room, where they fit.
pub(crate) fn first_fit(tree: &Tree, rooms: &[Weight], bins: &mut [BinId]) {
    let mut rooms = Rooms::new(rooms);
    let unplaced = tree.leaf_ids().filter(|&leaf| bins[leaf].is_none());
    let mut leaves: Vec<(Weight, LeafId)> = unplaced.map(|leaf| (tree.weights()[leaf], leaf)).collect();
    sort_by_key(&mut leaves, |&(weight, leaf)| (Reverse(weight), leaf));
    for (weight, leaf) in leaves.into_iter().polled() {
        bins[leaf] = rooms.take(weight).unwrap_or(BinId::NONE);
    }
}

/// A tournament tree over the room in each bin.
struct Rooms {
    /// The most room in any bin below each slot. Slot 1 is the root, the children of slot `i` are `2i` and
    /// `2i + 1`, and the second half of the slots are the bins.
    most: Vec<Weight>,
    bin_count: usize,
}

impl Rooms {
    fn new(rooms: &[Weight]) -> Self {
        let width = rooms.len().next_power_of_two();
        let mut most = filled(0, 2 * width);
        most[width..width + rooms.len()].copy_from_slice(rooms);
        for slot in (1..width).rev().polled() {
            most[slot] = most[2 * slot].max(most[2 * slot + 1]);
        }
        Self { most, bin_count: rooms.len() }
    }

    /// Puts `weight` in the first bin that has room for it.
    fn take(&mut self, weight: Weight) -> Option<BinId> {
        if self.bin_count == 0 || self.most[1] < weight {
            return None;
        }
        let width = self.most.len() / 2;
        let mut slot = 1;
        while slot < width {
            // Go left if the weight fits there, and otherwise right.
            slot = 2 * slot + usize::from(self.most[2 * slot] < weight);
        }
        let bin = BinId::new(slot - width);
        self.most[slot] -= weight;
        while slot > 1 {
            slot /= 2;
            self.most[slot] = self.most[2 * slot].max(self.most[2 * slot + 1]);
        }
        Some(bin)
    }
}
