//! What can go wrong, as data. The host words it.

use crate::{LeafId, RowId};

/// Why rows do not make a tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TreeError {
    /// Each of these rows is the child of the next, and the last is the child of the first.
    Cycle(Vec<RowId>),
    /// The weights add up to more than [`crate::MAX_TOTAL_WEIGHT`].
    TotalWeight,
}

/// Why a tree cannot be packed as asked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// The algorithm needs equal weights, and these two leaves differ.
    UnequalWeights(LeafId, LeafId),
}
