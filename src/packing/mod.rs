//! The read-only job: pack the rows of a table, and store nothing.
//!
//! A call flows one way: [`resolve`] the arguments, [`read`] the rows, and [`solve`] in the core. [`map`]
//! packs sums of rows, and [`wording`] turns the core's answers into messages. Start at
//! [`resolve::Request`].

pub mod map;
pub mod phrases;
pub mod read;
pub mod resolve;
pub mod solve;
pub mod wording;
