//! The server's data as Rust sees it: types and their values, names, the fields of a row, lists and trees.
//!
//! Start at [`types`] for values, and at [`nodes`] for trees.

pub mod datum;
pub mod fields;
pub mod name;
pub mod nodes;
pub mod types;
pub mod walk;
