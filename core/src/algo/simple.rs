//! Simple: leaves from left to right, and a new bin when the next one does not fit.
//!
//! With equal weights every node is at most one bin above its minimum, so the total is within a
//! factor 2. With unequal weights it promises nothing. Linear time.

use super::runs::runs;
use crate::{Placement, Tree, Weight};

pub fn simple(tree: &Tree, capacity: Weight) -> Placement {
    let mut load = 0;
    runs(tree, |leaf| {
        let weight = tree.weights()[leaf];
        let full = load + weight > capacity;
        load = if full { weight } else { load + weight };
        full
    })
}
