//! Keeps partitions and a layout's state from being a way around a table's grants and policies, or an obstacle
//! to a backup. Whoever may read the table may read them, under the same policies.
//!
//! A change to the table reaches them in the same statement, through [`follow`].

pub mod follow;
pub mod passing;
pub mod policies;
pub mod rights;

pub use passing::Access;
pub use passing::hand_over;
pub use passing::pass_on;
pub use policies::Policy;
