//! Placements whose bins are runs of consecutive leaves.

use crate::{BinId, LeafId, Placement, Tree};

/// The placement that starts a bin at the first leaf, and wherever `starts_bin` says so. It is asked about
/// each leaf in turn, the first included.
pub fn runs(tree: &Tree, mut starts_bin: impl FnMut(LeafId) -> bool) -> Placement {
    let mut bins = Vec::with_capacity(tree.leaf_count());
    let mut bin_count = 0;
    for leaf in tree.leaf_ids() {
        if starts_bin(leaf) || bin_count == 0 {
            bin_count += 1;
        }
        bins.push(BinId::new(bin_count - 1));
    }
    Placement { bins, bin_count }
}
