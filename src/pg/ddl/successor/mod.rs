//! A table that takes the place of another, with the same column numbers, so that stored trees can name it instead.
//!
//! Start at [`create`], which makes the successor. [`dependents`] hands it what named its predecessor.

mod create;
mod dependents;

pub use create::{copy_checks, create_like};
pub use dependents::{Dependent, hand_over_mention, publish};
