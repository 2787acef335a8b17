//! What a caller may ask of a packing, beyond the tree.

use crate::{Child, Tree, Weight};

/// How much a bin holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size {
    /// The most that the bin may hold. Only a leaf that is heavier than every capacity exceeds it, alone in
    /// its bin.
    pub capacity: Weight,
    /// The weight to fill the bin to. It is exceeded only where a large leaf or a fixed set of bins leaves no
    /// other way.
    pub limit: Weight,
}

impl Size {
    /// The size of a bin that is filled to its capacity.
    pub fn full(capacity: Weight) -> Self {
        Self { capacity, limit: capacity }
    }
}

/// The bins that a packing may use. Their numbers count from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Bins {
    /// As many bins as are needed.
    Open(Size),
    /// This many bins, none of them empty.
    Exactly(u32, Size),
    /// Bins of these sizes, and no others.
    Listed(Vec<Size>),
}

impl Bins {
    /// The number of bins, if it is fixed.
    pub fn count(&self) -> Option<u32> {
        match self {
            Self::Open(_) => None,
            Self::Exactly(count, _) => Some(*count),
            Self::Listed(sizes) => Some(sizes.len() as u32),
        }
    }

    /// The size of a bin, if there is one of this number.
    pub fn size(&self, number: u32) -> Option<Size> {
        match self {
            Self::Open(size) => Some(*size),
            Self::Exactly(count, size) => (1..=*count).contains(&number).then_some(*size),
            Self::Listed(sizes) => sizes.get((number as usize).checked_sub(1)?).copied(),
        }
    }

    /// The sizes, if they are given one by one.
    pub fn listed(&self) -> &[Size] {
        if let Self::Listed(sizes) = self { sizes } else { &[] }
    }

    pub fn largest(&self) -> Size {
        match self {
            Self::Open(size) | Self::Exactly(_, size) => *size,
            Self::Listed(sizes) => sizes.iter().copied().max().unwrap_or(Size::full(0)),
        }
    }

    /// The same bins with other sizes.
    pub fn resized(&self, resize: impl Fn(Size) -> Size) -> Self {
        match self {
            Self::Open(size) => Self::Open(resize(*size)),
            Self::Exactly(count, size) => Self::Exactly(*count, resize(*size)),
            Self::Listed(sizes) => Self::Listed(sizes.iter().copied().map(resize).collect()),
        }
    }
}

/// Constraints on where subtrees go.
#[derive(Clone, Debug, Default)]
pub struct Rules {
    /// Subtrees that are never split.
    pub keep_together: Vec<Child>,
    /// Subtrees that share no bin with other leaves.
    pub isolate: Vec<Child>,
    /// Subtrees that go in the bin of this number.
    pub pins: Vec<(Child, u32)>,
}

/// A budget of work, never of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    Fast,
    Normal,
    Thorough,
}

/// Everything that a packing depends on, except the tree.
#[derive(Clone, Debug)]
pub struct Problem {
    pub bins: Bins,
    pub rules: Rules,
    pub effort: Effort,
    /// With [`Bins::Exactly`]: no bin should hold less than half the mean, whatever dispersal that costs.
    /// The capacity only stands for "not far above the mean", and an overfull bin goes back to about the
    /// mean.
    pub even: bool,
    /// Whether the weights were rounded up, by less than 1 each. Proofs must allow for it.
    pub rounded: bool,
}

impl Problem {
    /// A problem with no rules, at normal effort.
    pub fn new(bins: Bins) -> Self {
        Self { bins, rules: Rules::default(), effort: Effort::Normal, even: false, rounded: false }
    }

    /// The most that rounding can have added to any sum of the tree's weights.
    pub fn allowance(&self, tree: &Tree) -> Weight {
        if self.rounded { tree.leaf_count() as Weight } else { 0 }
    }
}
