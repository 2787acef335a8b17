//! `sbp_bins_of`, `sbp_bin_for` and `sbp_subtree`. They serve any role that may use the leaf table, with that
//! role's own privileges and row security, under the calling statement's snapshot.
//!
//! Start at [`router`], which answers each lookup. [`descent`] walks the tree for it, through [`quick_tree`] or
//! [`path_tree`]. [`cached_layout`] is what a session keeps of a layout, for these lookups and for the planner.

pub mod cached_layout;
pub mod descent;
pub mod path_tree;
pub mod quick_tree;
pub mod router;

pub use cached_layout::{CachedLayout, ColumnValues, Entry};
pub use router::{
    Given, bin_for, bins_of, nodes_under, on_row_type, only_usable, rests_on_snapshot_alone, subtree,
};
