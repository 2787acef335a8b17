//! Builds the text and the parameters of a statement. `query` runs it.
//!
//! Start at [`builder`].

pub mod builder;
pub mod parameter;
