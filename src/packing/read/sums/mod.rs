//! A leaf table as sums by parent, so that memory follows the tree and not the rows.
//!
//! [`sbp_core::groups`] says what groups, slices and chunks are. Any of them can be *planted* as the leaves
//! of the dataset's tree.
//!
//! Start at [`Sums::read`] in `planted.rs`. It runs the GROUP BY of `query.rs`, and `groups.rs` matches the
//! result with the nodes. `look.rs` reads the rows of chosen groups a second time.

mod finder;
mod groups;
mod look;
mod planted;
mod query;

pub use planted::{Item, Sums};
