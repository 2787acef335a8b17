//! From a layout's tables to the moves that a run makes. The same pass gives the routes and the tally.
//!
//! Start at [`Plan::new`]. It has [`survey`] read the tables, without the rows in [`unplaceable`], and [`decide`]
//! choose a bin for each leaf. [`row_moves`] turns that into a [`Queue`] of rows, and a [`Tally`] counts the loads.

mod build;
mod decide;
mod queue;
mod row_moves;
mod survey;
mod tally;
mod unplaceable;

pub use build::Plan;
pub use queue::Queue;
pub use tally::Tally;
