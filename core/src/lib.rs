//! Packs the leaves of a tree into bins of bounded capacity so that each subtree touches few bins.
//!
//! Everything works on flat arrays of integers, without recursion, so no shape of tree can overflow
//! the stack. Every long loop calls the host through [`interrupt`].
//!
//! Start with [`Tree`], [`Problem`] and [`Placement`], which are the input and the output. Then [`algo`] has
//! the plain algorithms, [`auto`] the one that obeys every rule, and [`rebalance`] mends a placement that
//! exists.

#![forbid(unsafe_code)]

pub mod algo;
pub mod auto;
pub mod bound;
mod check;
pub mod decimal;
pub mod dispersal;
mod error;
pub mod groups;
mod ids;
pub mod interrupt;
mod placement;
mod problem;
pub mod rebalance;
pub mod report;
mod search;
mod tree;
pub mod treemap;
mod units;

pub use check::verify;
pub use error::{Error, Promise};
pub use ids::{BinId, Cost, LeafId, NodeId, RowId, Weight};
pub use placement::{NumberedPlacement, Placement};
pub use problem::{Bins, Effort, Problem, Rules, Size};
pub use tree::{Child, MAX_TOTAL_WEIGHT, Node, Path, Tree, TreeError};
