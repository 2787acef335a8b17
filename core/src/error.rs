//! What can go wrong, as data. The host words it.

use crate::{Child, LeafId, Weight};

/// Why a tree cannot be packed as asked. The variants up to `NoPacking` are proofs that it is impossible.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// The algorithm needs equal weights, and these two leaves differ.
    UnequalWeights(LeafId, LeafId),
    /// A subtree that must stay together fits in no bin.
    KeptTooHeavy { subtree: Child, capacity: Weight },
    /// Parts of a subtree that must be in one bin are pinned to two.
    TwoPins { whole: Child, pins: [(u32, Child); 2] },
    /// An isolated subtree is part of a larger one that must be in one bin.
    IsolatedInsideWhole { isolated: Child, whole: Child },
    /// Two subtrees are pinned to a bin that isolation keeps them from sharing.
    PinsAcrossIsolation { bin: u32, subtrees: [Child; 2] },
    /// A subtree is pinned to a bin that does not exist.
    NoSuchBin { bin: u32, subtree: Child },
    /// More is pinned to a bin than it holds. `subtree` is one of the pins.
    PinnedTooHeavy { bin: u32, subtree: Child, weight: Weight, capacity: Weight },
    /// The leaves weigh this much more than the bins hold.
    TooHeavy { excess: Weight },
    /// The leaves need at least `needed` bins.
    TooFewBins { needed: usize, bins: usize },
    /// At most `possible` bins can be given something.
    TooManyBins { possible: usize, bins: usize },
    /// Every packing was tried, and none is allowed.
    NoPacking,
    /// The search found no packing, though there may be one.
    NotFound,
    /// The leaves fit, but no moves were found that make room for the new ones safely and within the budget.
    NoSafeOrder,
    /// A subtree that must be in one bin is too heavy for it, by no more than rounding may have added.
    TooCloseToTell { subtree: Child },
    /// A fault in the core: its answer would have broken a promise, at the bin of this number.
    Broken { promise: Promise, bin: u32 },
}

/// What every answer is checked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    /// Every leaf gets one of the bins that there are, and with [`crate::Bins::Exactly`] every bin a leaf.
    Bins,
    Capacity,
    KeepTogether,
    Isolate,
    Pin,
    MaxMoved,
}
