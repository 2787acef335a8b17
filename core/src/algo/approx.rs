//! Approx-SBP: from the bottom up, each set of leaves that a child returns is one item, and a node
//! packs its items by best fit decreasing.
//!
//! No two sets of a node could be merged, so every node is within a factor 2 of its minimum.
//! O(n log² n): sets above half the capacity would each open a bin before anything else is placed,
//! so they are never sorted again, only merged from the smaller collection into the larger.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::interrupt::{Polled, filled, sort_by_key};
use crate::{BinId, Child, NodeId, Placement, Tree, Weight};

/// Sets of leaves, by the room left in them.
type Sets = BTreeSet<(Weight, BinId)>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Item {
    /// The leaves from the first up to the second.
    Run(u32, u32),
    Set(BinId),
}

pub fn approx(tree: &Tree, capacity: Weight) -> Placement {
    let mut packer =
        Packer { capacity, set_of: filled(BinId::NONE, tree.leaf_count()), merged_into: Vec::new() };
    // The sets of finished nodes. Going backwards in preorder leaves a node's children on top.
    let mut finished: Vec<Sets> = Vec::new();
    let mut items = Vec::new();
    for node in tree.bottom_up().filter(|&node| tree.nodes()[node].weight > capacity || node == NodeId::ROOT)
    {
        let mut sets = Sets::new();
        for child in tree.children(node) {
            let (weight, leaves) = (tree.weight_of(child), tree.leaves_of(child));
            let run = Item::Run(leaves.start as u32, leaves.end as u32);
            match child {
                _ if weight <= capacity => items.push((weight, run)),
                Child::Leaf(leaf) => packer.set_of[leaf] = packer.open(),
                Child::Node(_) => {
                    let mut below = finished.pop().expect("a heavy child is finished before its parent");
                    if let Some(&(room, set)) = below.last().filter(|&&(room, _)| capacity - room <= room) {
                        below.pop_last();
                        items.push((capacity - room, Item::Set(set)));
                    }
                    if below.len() > sets.len() {
                        std::mem::swap(&mut below, &mut sets);
                    }
                    sets.extend(below.into_iter().polled());
                }
            }
        }
        sort_by_key(&mut items, |&(weight, item)| (Reverse(weight), item));
        packer.best_fit(&items, &mut sets);
        items.clear();
        finished.push(sets);
    }
    packer.finish()
}

struct Packer {
    capacity: Weight,
    /// The first set that each leaf was put in.
    set_of: Vec<BinId>,
    /// A union-find forest over the sets.
    merged_into: Vec<BinId>,
}

impl Packer {
    fn open(&mut self) -> BinId {
        self.merged_into.push(BinId::NONE);
        BinId::new(self.merged_into.len() - 1)
    }

    fn best_fit(&mut self, items: &[(Weight, Item)], sets: &mut Sets) {
        // The best set for one item is the best for the next of that weight, as long as it fits.
        for mut equal in items.chunk_by(|a, b| a.0 == b.0).polled() {
            while let Some(&(weight, _)) = equal.first() {
                let best = sets.range((weight, BinId(0))..).next().copied();
                let (room, set) =
                    best.and_then(|best| sets.take(&best)).unwrap_or_else(|| (self.capacity, self.open()));
                let count = room.checked_div(weight).unwrap_or(u64::MAX).min(equal.len() as u64);
                let (fitting, rest) = equal.split_at(count as usize);
                for &(_, item) in fitting.iter().polled() {
                    match item {
                        Item::Run(start, end) => self.set_of[start as usize..end as usize].fill(set),
                        Item::Set(other) => self.merged_into[other] = set,
                    }
                }
                sets.insert((room - count * weight, set));
                equal = rest;
                crate::interrupt::poll();
            }
        }
    }

    fn finish(mut self) -> Placement {
        for set in self.set_of.iter_mut().polled() {
            while self.merged_into[*set].is_some() {
                let next = self.merged_into[*set];
                if self.merged_into[next].is_some() {
                    self.merged_into[*set] = self.merged_into[next];
                }
                *set = self.merged_into[*set];
            }
        }
        Placement { bins: self.set_of, bin_count: self.merged_into.len() }.in_tree_order()
    }
}
