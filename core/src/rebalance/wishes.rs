//! What a caller may ask of a rebalance, beyond the problem.

use std::collections::BTreeSet;

use crate::Weight;

#[derive(Clone, Debug, Default)]
pub struct Wishes {
    /// The numbers of bins to empty.
    pub drain: Vec<u32>,
    /// The most weight to move, not counting leaves that had no bin.
    pub max_moved: Option<Weight>,
    /// The most weight to move for the sake of dispersal alone.
    pub tidy: Weight,
    /// A bin that its new leaves would overfill may count as overfull, where that adds less dispersal
    /// than sending them elsewhere.
    pub make_room: bool,
}

/// How many of the bins from 1 to `count` are not in `drain`.
pub fn undrained(count: u32, drain: &[u32]) -> u32 {
    let drained: BTreeSet<_> = drain.iter().filter(|bin| (1..=count).contains(bin)).collect();
    count - drained.len() as u32
}
