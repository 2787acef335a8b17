//! `sbp_bins_of`, `sbp_bin_for` and `sbp_subtree`. They serve any role that may use the leaf table, with that
//! role's own privileges and row security, under the calling statement's snapshot.

pub mod cached_layout;
pub mod descent;
pub mod router;

pub use cached_layout::CachedLayout;
pub use cached_layout::Entry;
pub use router::Given;
pub use router::bin_for;
pub use router::bins_of;
pub use router::nodes_under;
pub use router::on_row_type;
pub use router::only_usable;
pub use router::rests_on_snapshot_alone;
pub use router::subtree;
