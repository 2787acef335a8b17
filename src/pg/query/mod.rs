//! Runs the statements that sbp itself sends, under a chosen snapshot and with chosen triggers.
//!
//! Start at [`statement`].

pub mod firing;
pub mod own;
pub(super) mod receiver;
pub mod statement;
