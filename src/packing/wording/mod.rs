//! Turns the core's answers into messages for the user.
//!
//! Start at [`of_packing`], which words each error of the core. The floors above also get the phrases that
//! messages share from here.

mod left;
mod packing;

pub use left::of_left;
pub use packing::of_packing;

pub use crate::packing::phrases::{NAMED, clipped, counted, first_few, key, some_of};
pub use crate::packing::read::errors::cycle;
