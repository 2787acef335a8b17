//! The read-only job: pack the rows of a table, and store nothing.
//!
//! A call flows one way: [`resolve`] the arguments, [`read`] the rows, and [`solve`] in the core. [`map`] packs sums
//! of rows, and [`wording`] words the errors of all of them. Start at [`resolve::Request`].

pub mod map;
pub mod read;
pub mod resolve;
pub mod solve;
pub mod wording;
