//! Keeps a table's *followers* from being a way around its grants and policies, or an obstacle to a backup. Whoever
//! may read the table may read them, under the same policies.
//!
//! The followers are its partitions and its *state*: the tables that sbp keeps beside it. Those are its key
//! directory, and any *companions* that the caller names.
//!
//! Start at [`passing`], which says what each follower gets, by way of [`rights`] and [`policies`]. A later change to
//! the table reaches them in the same statement, through [`follow`].

pub mod follow;
pub mod passing;
pub mod policies;
pub mod rights;

pub use passing::{Access, hand_over, pass_on};
pub use policies::Policy;
