//! The tree, numbered so that every subtree is a run of nodes and a run of leaves.
//!
//! Start at [`structure`], which has the [`Tree`] itself. [`build`] makes one from rows, and [`select`] from
//! part of another. [`Path`] and [`Ancestry`] find common ancestors.

mod ancestry;
mod build;
mod error;
mod path;
mod select;
mod structure;

pub use ancestry::Ancestry;
pub use error::TreeError;
pub use path::Path;
pub use structure::{Child, MAX_TOTAL_WEIGHT, Node, Tree};
