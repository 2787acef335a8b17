//! Scores a placement, in O(n log depth).
//!
//! Going from left to right, a leaf adds its bin to the nodes between its parent and its common
//! ancestor with the bin's previous leaf. The nodes from there up have the bin already.

use crate::interrupt::filled;
use crate::{BinId, Cost, LeafId, NodeId, Path, Placement, Tree};

/// Calls `visit(bin, from, to)` for each stretch of nodes that gains a bin: `from` and its
/// ancestors, up to but not including `to`, which is `NONE` above the root.
pub fn for_each_stretch(tree: &Tree, placement: &Placement, mut visit: impl FnMut(BinId, NodeId, NodeId)) {
    let mut path = Path::new(tree);
    let mut previous = filled(LeafId::NONE, placement.bin_count);
    for leaf in tree.leaf_ids() {
        let bin = placement.bins[leaf];
        if bin.is_some() {
            let from = tree.leaf_parents()[leaf];
            let to = path.meet(leaf, previous[bin]);
            previous[bin] = leaf;
            if from != to {
                visit(bin, from, to);
            }
        }
    }
}

/// The sum over the nodes of cost times dispersal.
pub fn total(tree: &Tree, placement: &Placement) -> Cost {
    let mut total = 0;
    for_each_stretch(tree, placement, |_, from, to| total += tree.path_cost(from) - tree.path_cost(to));
    total
}

/// The number of bins under each node.
pub fn by_node(tree: &Tree, placement: &Placement) -> Vec<u32> {
    // A stretch adds 1 at its first node and takes 1 away just above its last, so the sum over a subtree is
    // the count of its top. Until they are summed, counts may be negative, and so they wrap.
    let mut counts = filled(0u32, tree.nodes().len());
    for_each_stretch(tree, placement, |_, from, to| {
        counts[from] = counts[from].wrapping_add(1);
        if to.is_some() {
            counts[to] = counts[to].wrapping_sub(1);
        }
    });
    for node in tree.bottom_up().filter(|&node| node != NodeId::ROOT) {
        let parent = tree.nodes()[node].parent;
        counts[parent] = counts[parent].wrapping_add(counts[node]);
    }
    counts
}
