//! The server's calls of sbp's functions, triggers and procedures: their arguments and their results.
//!
//! Start at [`call`], which every other file here builds on.

pub mod call;
pub mod event;
pub mod procedure;
pub mod results;
pub mod trigger;
pub mod written;
