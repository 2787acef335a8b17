//! Watches and steers the application's statements while they run.
//!
//! Start at [`start`], which comes before the executor starts, and go on to [`execution`].
//!
//! - [`insert`], [`remote`] and [`upsert`] each find one kind of node in a plan that has started.
//! - [`wrapper`] puts a closure between such a node and its parent.
//! - [`mod@write`] tells what a statement has written, before its executor ends.
//! - [`violation`] rewords the error for a duplicate key.

pub mod execution;
pub mod insert;
mod muted;
pub mod remote;
pub mod start;
pub mod upsert;
pub mod violation;
pub mod wrapper;
pub mod write;
