//! What a packing must pay beyond the fewest bins of each node.
//!
//! - *Whole subtrees.* Take the largest subtrees that fit in a bin as items. Were none of them split, a
//!   node would need as many bins as its items do. Splitting an item takes it out of that packing, which
//!   saves at most one bin, and costs at least 1 at the item's own node. So if the items need `d` bins
//!   more than the leaves, `d` is paid at the node or inside it. A split may serve several ancestors, so
//!   these payments are added only over nodes of which none is above another.
//! - *Remainders.* Take a node's own children as items, a heavy child as k - 1 full bins and a remainder,
//!   where k = ⌈weight / capacity⌉. Suppose that child is in k + j bins. What else is in those bins weighs,
//!   with the remainder, at most j + 1 bins, so any fit repacks it in 2j + 1. That makes k + 2j bins, so j
//!   more bins at the child save at most j at the node, and the first argument applies again. It charges
//!   only the node and its children, and so adds to what is charged further down.
//! - [`super::cuts`] takes remainders from deeper down.

use super::cuts::Cuts;
use super::packing::{Item, STEPS, bins_below, bins_needed};
use crate::interrupt::{Polled, filled, sort_by_key};
use crate::{Child, Cost, LeafId, NodeId, Tree, Weight};

/// What a packing pays beyond `by_node`: all three arguments, combined so that no node is charged twice.
/// `heavy` has the nodes that fit in no bin, in preorder.
pub fn splits(tree: &Tree, heavy: &[NodeId], by_node: &[u32], capacity: Weight) -> Cost {
    if heavy.is_empty() {
        return 0;
    }
    let WholeSubtrees { items, mut cheapest_split } = WholeSubtrees::new(tree, heavy, capacity);
    let by_items = bins_below(tree, heavy, items, capacity);
    // Remainders make no sense of a leaf that fills one bin however much it weighs.
    let all_fit = tree.weights().iter().polled().all(|&weight| weight <= capacity);
    let among_children =
        if all_fit { among_children(tree, heavy, by_node, capacity) } else { filled(0, heavy.len()) };
    let mut cuts = Cuts::new(tree, heavy, by_node, capacity);

    // What is paid strictly below each node, and strictly below its children.
    let mut below = filled(0, heavy.len());
    let mut further_below = filled(0, heavy.len());
    // What is paid at the current node and inside it. The root comes last.
    let mut paid = 0;
    for (at, &node) in heavy.iter().enumerate().rev().polled() {
        let price = tree.cost(node).min(cheapest_split[at]);
        let among_items = price * Cost::from(by_items[at].saturating_sub(by_node[node]));
        paid = among_items.max(below[at]).max(among_children[at] + further_below[at]);
        if all_fit {
            paid = cuts.raise(at, paid, &below);
        }
        if let Ok(parent) = heavy.binary_search(&tree.nodes()[node].parent) {
            below[parent] += paid;
            further_below[parent] += below[at];
            cheapest_split[parent] = cheapest_split[parent].min(cheapest_split[at]);
        }
    }
    paid
}

/// The items of the argument from whole subtrees.
struct WholeSubtrees {
    /// The largest subtrees that fit in a bin, from left to right.
    items: Vec<Item>,
    /// For each heavy node, the least that it costs to split an item that is its child.
    cheapest_split: Vec<Cost>,
}

impl WholeSubtrees {
    fn new(tree: &Tree, heavy: &[NodeId], capacity: Weight) -> Self {
        let mut items = Vec::new();
        let mut cheapest_split = filled(Cost::MAX, heavy.len());
        for (&node, cheapest) in heavy.iter().zip(&mut cheapest_split).polled() {
            for child in notable_children(tree, node, capacity) {
                let weight = tree.weight_of(child);
                if let Child::Node(child) = child {
                    if weight > capacity {
                        continue;
                    }
                    *cheapest = tree.cost(child).min(*cheapest);
                }
                let first_leaf = LeafId::new(tree.leaves_of(child).start);
                items.push(Item { first_leaf, weight: weight.min(capacity) });
            }
        }
        sort_by_key(&mut items, |item| item.first_leaf);
        Self { items, cheapest_split }
    }
}

/// How to charge a node for the bins that the remainders of its children need.
struct Charge {
    /// The cost of the cheapest of the node and its children.
    price: Cost,
    /// How many of those bins are paid for already.
    paid_bins: i64,
}

/// The argument from remainders: for each heavy node, what it and its children must pay beyond `by_node`.
fn among_children(tree: &Tree, heavy: &[NodeId], by_node: &[u32], capacity: Weight) -> Vec<Cost> {
    let mut remainders = Vec::new();
    let mut spans = Vec::new();
    let mut charges = Vec::new();
    for &node in heavy.iter().polled() {
        let first = remainders.len() as u32;
        let mut charge = Charge { price: tree.cost(node), paid_bins: i64::from(by_node[node]) };
        for child in notable_children(tree, node, capacity) {
            let full_bins = (tree.weight_of(child) - 1) / capacity;
            remainders.push(tree.weight_of(child) - full_bins * capacity);
            if let Child::Node(child) = child {
                charge.price = charge.price.min(tree.cost(child));
                // Bins that the child is already known to need beyond k have been paid for.
                let beyond_k = i64::from(by_node[child]) - (full_bins as i64 + 1);
                charge.paid_bins += beyond_k - full_bins as i64;
            }
        }
        spans.push(first..remainders.len() as u32);
        charges.push(charge);
    }

    let owed = |(needed, charge): (u32, Charge)| {
        charge.price * (i64::from(needed) - charge.paid_bins).max(0) as Cost
    };
    bins_needed(&remainders, &spans, capacity).into_iter().zip(charges).polled().map(owed).collect()
}

/// The children of a node that are heavy enough to count as items.
fn notable_children(tree: &Tree, node: NodeId, capacity: Weight) -> impl Iterator<Item = Child> {
    tree.children(node).filter(move |&child| tree.weight_of(child) > capacity / STEPS)
}
