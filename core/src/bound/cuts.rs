//! The argument from remainders, taken a few levels down and settled by trying every packing.
//!
//! Cut through the heavy descendants of a heavy node: take those that are some levels below it. The
//! *items* are the light children of the nodes above the cut, and for each node c of the cut its remainder:
//! its weight less k(c) - 1 full bins, where k is a node's own bound. Keep only positive remainders; any
//! subtree may be left out, since taking leaves away breaks no packing.
//!
//! Suppose that the node, each c and each light child have just the bins of their own bounds. Call two
//! bins joined if some c is in both. Each c joins k(c) bins, so a connected group has at most
//! 1 + Σ (k(c) - 1) of them, summed over its own c. Take those full bins away from its weight, and its items
//! are left, in at most one bin. Adding up the groups, all the items fit in k(node) - Σ (k(c) - 1) bins.
//!
//! So if they do not, one of those nodes has a bin more, and the cheapest of them is paid. Nothing was
//! supposed of the nodes inside the cut's, so this adds to what is charged there.

use std::cmp::Reverse;

use super::packing::{bins_needed, cannot_fit};
use crate::interrupt::{Polled, sort_by_key};
use crate::{Child, Cost, NodeId, Tree, Weight};

/// How far below a node the deepest cut is.
const MOST_LEVELS: usize = 4;
/// How many of the heaviest items are tried in every packing.
const MOST_ITEMS: usize = 30;
/// The steps that trying every packing may take for one cut.
const STEPS_PER_CUT: u32 = 2_000;
/// The steps that all the cuts of a tree may take together.
const STEPS_IN_ALL: u32 = 100_000;
/// Items that weigh no more than the capacity divided by this are left out.
const LIGHT: u64 = 64;

/// A light child, or the remainder of a node of the cut.
#[derive(Clone, Copy)]
struct Item {
    weight: Weight,
    /// The least that splitting the item costs.
    split_cost: Cost,
}

/// Tries the cuts below each heavy node of a tree, within one budget of steps.
pub struct Cuts<'a> {
    tree: &'a Tree,
    heavy: &'a [NodeId],
    by_node: &'a [u32],
    capacity: Weight,
    steps: u32,
}

impl<'a> Cuts<'a> {
    pub fn new(tree: &'a Tree, heavy: &'a [NodeId], by_node: &'a [u32], capacity: Weight) -> Self {
        Self { tree, heavy, by_node, capacity, steps: STEPS_IN_ALL }
    }

    /// Raises what is `paid` at `heavy[at]` and inside it, if some cut proves more. `below` is what is
    /// paid strictly inside each heavy node, and is known for those inside this one.
    /// No leaf may be heavier than the capacity.
    pub fn raise(&mut self, at: usize, mut paid: Cost, below: &[Cost]) -> Cost {
        let tree = self.tree;
        let top = self.heavy[at];
        let mut light = Vec::new();
        let mut cut = vec![top];
        for _ in 0..MOST_LEVELS {
            if self.steps == 0 || cut.is_empty() {
                break;
            }
            cut = self.descend(&cut, &mut light);

            let mut items = light.clone();
            let mut bins = i64::from(self.by_node[top]);
            let mut inside = 0;
            for &node in cut.iter().polled() {
                let full = self.by_node[node] - 1;
                let remainder =
                    tree.nodes()[node].weight.saturating_sub(self.capacity.saturating_mul(full.into()));
                if remainder > 0 {
                    items.push(Item { weight: remainder, split_cost: tree.cost(node) });
                    bins -= i64::from(full);
                }
                inside += self.heavy.binary_search(&node).map_or(0, |at| below[at]);
            }

            let price = items.iter().map(|item| item.split_cost).fold(tree.cost(top), Cost::min);
            if inside + price > paid && self.proves_too_many(&items, bins.max(0) as usize) {
                paid = inside + price;
            }
        }
        paid
    }

    /// The heavy children of some nodes. Their light ones are added to `light`.
    fn descend(&mut self, nodes: &[NodeId], light: &mut Vec<Item>) -> Vec<NodeId> {
        let tree = self.tree;
        let mut heavy = Vec::new();
        self.steps = self.steps.saturating_sub(nodes.len() as u32);
        for child in nodes.iter().polled().flat_map(|&node| tree.children(node)) {
            let weight = tree.weight_of(child);
            if weight <= self.capacity / LIGHT {
                continue;
            }
            match child {
                Child::Node(node) if weight > self.capacity => heavy.push(node),
                Child::Node(node) if tree.leaves_of(child).len() > 1 => {
                    light.push(Item { weight, split_cost: tree.cost(node) });
                }
                _ => light.push(Item { weight, split_cost: Cost::MAX }),
            }
        }
        heavy
    }

    /// Whether the items can be shown not to fit in this many bins, with the steps that are left.
    fn proves_too_many(&mut self, items: &[Item], bins: usize) -> bool {
        if items.len() <= bins {
            return false;
        }
        let mut weights: Vec<_> = items.iter().map(|item| item.weight).collect();
        self.steps = self.steps.saturating_sub(weights.len() as u32);
        let all = 0..weights.len() as u32;
        if bins_needed(&weights, &[all], self.capacity)[0] as usize > bins {
            return true;
        }

        sort_by_key(&mut weights, |&weight| Reverse(weight));
        weights.truncate(MOST_ITEMS);
        let mut steps = STEPS_PER_CUT.min(self.steps);
        self.steps -= steps;
        let proven = cannot_fit(&weights, bins, self.capacity, &mut steps);
        self.steps += steps;
        proven
    }
}
