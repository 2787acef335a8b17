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
use super::packing::{STEPS, bins_below, bins_needed};
use crate::interrupt::{Polled, filled};
use crate::{Child, Cost, LeafId, NodeId, Tree, Weight};

/// Remainders: for each heavy node, what it and its children must pay beyond `by_node`.
fn among_children(tree: &Tree, heavy: &[NodeId], by_node: &[u32], capacity: Weight) -> Vec<Cost> {
    let (mut items, mut spans, mut terms) = (Vec::new(), Vec::new(), Vec::new());
    for &node in heavy.iter().polled() {
        let (first, mut price, mut known) = (items.len() as u32, tree.cost(node), i64::from(by_node[node]));
        for child in tree.children(node).filter(|&child| tree.weight_of(child) > capacity / STEPS) {
            let full_bins = (tree.weight_of(child) - 1) / capacity;
            items.push(tree.weight_of(child) - full_bins * capacity);
            if let Child::Node(child) = child {
                price = price.min(tree.cost(child));
                // Bins that the child is already known to need beyond k have been paid for.
                known += i64::from(by_node[child]) - (full_bins as i64 + 1) - full_bins as i64;
            }
        }
        spans.push((first, items.len() as u32));
        terms.push((price, known));
    }
    let owed =
        |(needed, (price, known)): (u32, (Cost, i64))| price * (i64::from(needed) - known).max(0) as Cost;
    bins_needed(&items, &spans, capacity).into_iter().zip(terms).polled().map(owed).collect()
}

/// All three arguments, combined so that no node is charged twice.
pub fn splits(tree: &Tree, heavy: &[NodeId], by_node: &[u32], capacity: Weight) -> Cost {
    if heavy.is_empty() {
        return 0;
    }
    let (mut items, mut cheapest_split) = (Vec::new(), filled(Cost::MAX, heavy.len()));
    for (&node, cheapest) in heavy.iter().zip(&mut cheapest_split).polled() {
        for child in tree.children(node).filter(|&child| tree.weight_of(child) > capacity / STEPS) {
            match child {
                Child::Node(child) if tree.nodes()[child].weight > capacity => continue,
                Child::Node(child) => *cheapest = tree.cost(child).min(*cheapest),
                Child::Leaf(_) => {}
            }
            items.push((LeafId::new(tree.leaves_of(child).start), tree.weight_of(child).min(capacity)));
        }
    }
    crate::interrupt::sort_by_key(&mut items, |item| item.0);
    let by_items = bins_below(tree, heavy, items, capacity);
    // Remainders make no sense of a leaf that fills one bin however much it weighs.
    let all_fit = tree.weights().iter().polled().all(|&weight| weight <= capacity);
    let among_children =
        if all_fit { among_children(tree, heavy, by_node, capacity) } else { filled(0, heavy.len()) };
    let mut cuts = all_fit.then(|| Cuts::new(tree, heavy, by_node, capacity));
    // What is paid strictly below each node, and strictly below its children.
    let (mut below, mut further_below) = (filled(0, heavy.len()), filled(0, heavy.len()));
    let mut paid = 0;
    for (at, &node) in heavy.iter().enumerate().rev().polled() {
        let price = tree.cost(node).min(cheapest_split[at]);
        let among_items = price * Cost::from(by_items[at].saturating_sub(by_node[node]));
        paid = among_items.max(below[at]).max(among_children[at] + further_below[at]);
        paid = cuts.as_mut().map_or(paid, |cuts| cuts.raise(at, paid, &below));
        if let Ok(parent) = heavy.binary_search(&tree.nodes()[node].parent) {
            below[parent] += paid;
            further_below[parent] += below[at];
            cheapest_split[parent] = cheapest_split[parent].min(cheapest_split[at]);
        }
    }
    paid
}
