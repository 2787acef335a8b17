//! Lower bounds on dispersal.
//!
//! 1. A node needs at least as many bins as its leaves would if they were packed alone. Any
//!    *dual feasible function* bounds that: a rescaling of weights under which whatever fits in a bin
//!    still does. The identity gives the simple bound, ⌈weight / capacity⌉.
//! 2. Beyond that, a packing pays at some node or other for the subtrees that do not fit together.
//!    [`splits`] has two arguments for that, and [`cuts`] a third.
//!
//! Start at [`Bound::new`], which adds the two up. [`nodes`] has the first, and both rest on [`packing`].

mod cuts;
mod nodes;
mod packing;
mod splits;
mod total;

pub use nodes::{common_divisor, fewest_by_node, min_bins};
pub use total::Bound;
