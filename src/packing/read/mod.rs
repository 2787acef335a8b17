//! From tables to a [`Dataset`]: the core's tree, and the way back from its numbers to the user's keys.
//!
//! Start at [`Dataset::read`], which reads every row. [`sums`] reads a leaf table as sums instead. Much of
//! this folder runs once for each row, so it keeps columns in flat vectors and allocates nothing per row.

mod costs;
mod dataset;
pub mod errors;
pub mod footprint;
mod keys;
mod links;
mod numbered;
mod numbers;
mod paths;
mod row_keys;
mod rules;
mod select;
pub mod sums;
mod table;
mod weights;

pub use dataset::{Dataset, Rule};
pub use keys::{Keys, SortedKeys};
pub use numbered::Numbered;
pub use paths::divide;
pub use row_keys::TypedKey;
pub use rules::{isolated_rows, rule_row, rules};
pub use select::{in_bins, weight_of};
