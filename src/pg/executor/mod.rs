//! Watches and steers the application's statements while they run.
//!
//! Start at [`start`], which comes before the executor starts, and go on to [`execution`].

pub mod execution;
pub mod fork;
pub mod remote;
pub mod start;
pub mod upsert;
pub mod violation;
pub mod wrapper;
pub mod write;
