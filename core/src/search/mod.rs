//! The search behind `auto`: carve a whole tree, then repack a few bins at a time.
//!
//! Its random numbers have a fixed seed and its budget counts steps, so its results repeat exactly.
//!
//! Start at [`search()`], which shares the budget among runs. A [`run`] takes a first packing from [`start`],
//! and [`anneal`] improves it. Both fill bins with [`carve`], and see the tree as [`parts`].

mod anneal;
mod carve;
mod close;
mod frontier;
mod heap;
mod load;
mod packing;
mod parts;
mod restart;
mod run;
mod score;
mod start;
mod style;
mod subset;
mod task;

pub use restart::{Goal, RUN_STEPS, search};
pub use task::{Pin, Task};
