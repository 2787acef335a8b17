//! The two ways in which a move is written down.

use crate::{BinId, LeafId};

/// A leaf and the bin that it goes to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Move {
    pub leaf: LeafId,
    pub to: BinId,
}

/// A leaf and the bin that it came from, which is `NONE` if it had no bin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Departure {
    pub leaf: LeafId,
    pub from: BinId,
}
