//! The plain packing algorithms, one to a file.
//!
//! Each takes a capacity, gives a leaf that is heavier than it a bin of its own, and numbers the
//! bins in tree order. Start at `simple.rs`, the shortest; [`pack`] runs any of them and checks the result.

mod approx;
mod ffd;
mod range;
mod runs;
mod simple;
mod smart_simple;

pub use approx::approx;
pub use ffd::ffd;
pub(crate) use ffd::first_fit;
pub use range::range;
pub use simple::simple;
pub use smart_simple::smart_simple;

use crate::units::Units;
use crate::{Error, NumberedPlacement, Placement, Problem, Tree, Weight, check};

/// Packs to the problem's limit with one of these algorithms, and checks the result. Bins count from 1.
pub fn pack(
    tree: &Tree,
    problem: &Problem,
    algorithm: impl FnOnce(&Tree, Weight) -> Result<Placement, Error>,
) -> Result<NumberedPlacement, Error> {
    let placement = algorithm(tree, problem.bins.largest().limit)?;
    let numbers: Vec<u32> = (1..=placement.bin_count as u32).collect();
    check::packing(&Units::new(tree, problem)?, &problem.bins, &placement, &numbers)?;
    Ok(NumberedPlacement { placement, numbers })
}
