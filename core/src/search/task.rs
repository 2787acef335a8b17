//! What the search is asked to pack, and into which bins.

use crate::{BinId, Cost, LeafId, Tree, Weight};

/// A leaf that must go in a given bin.
#[derive(Clone, Copy)]
pub struct Pin {
    pub leaf: LeafId,
    pub bin: BinId,
}

/// A tree to pack.
pub struct Task<'a> {
    pub tree: &'a Tree,
    /// The sizes of the first bins.
    pub sizes: &'a [Weight],
    /// The size of further bins, if any may be opened.
    pub more: Option<Weight>,
    /// Leaves that must go in one of the first bins, from left to right. They fit there.
    pub pins: &'a [Pin],
    /// The least that each of the first bins should hold. It counts before the cost.
    pub floor: Weight,
    /// The part of a bin's cost that leaving it empty would not save, since it must be used in the end.
    pub prepaid: Cost,
}

impl<'a> Task<'a> {
    /// The task of packing a tree into as many bins of this size as are needed.
    pub fn open(tree: &'a Tree, size: Weight) -> Self {
        Self { tree, sizes: &[], more: Some(size), pins: &[], floor: 0, prepaid: 0 }
    }

    pub(super) fn largest_bin(&self) -> Weight {
        self.sizes.iter().copied().chain(self.more).max().unwrap_or(0)
    }

    /// The size of the bin at this position. An overflow bin is as large as the largest.
    pub(super) fn size(&self, bin: usize) -> Weight {
        self.sizes.get(bin).copied().or(self.more).unwrap_or_else(|| self.largest_bin())
    }

    /// How many bins of this size the tree's weight would fill, but no more than it has leaves.
    pub(super) fn full_bins(&self, size: Weight) -> u64 {
        (self.tree.total_weight() / size.max(1)).min(self.tree.leaf_count() as u64)
    }

    /// More bins than any sensible packing uses, if there may be that many.
    pub(super) fn enough_bins(&self) -> usize {
        self.sizes.len() + self.more.map_or(0, |size| 2 * self.full_bins(size) as usize + 2)
    }
}
