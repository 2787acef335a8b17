//! What can go wrong in building a tree, as data. The host words it.

use crate::RowId;

/// Why rows do not make a tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TreeError {
    /// Each of these rows is the child of the next, and the last is the child of the first.
    Cycle(Vec<RowId>),
    /// The weights add up to more than [`crate::MAX_TOTAL_WEIGHT`].
    TotalWeight,
}
