//! Approx-SBP: from the bottom up, each set of leaves that a child returns is one item, and a node
//! packs its items by best fit decreasing.
//!
//! No two sets of a node could be merged, so every node is within a factor 2 of its minimum.
//! O(n log² n): sets above half the capacity would each open a bin before anything else is placed,
//! so they are never sorted again, only merged from the smaller collection into the larger.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::interrupt::{Polled, filled, poll, sort_by_key};
use crate::{BinId, Child, NodeId, Placement, Tree, Weight};

/// Sets of leaves, by the room left in them.
type Sets = BTreeSet<(Weight, BinId)>;

/// Something that a node packs as a whole.
#[derive(Clone, Copy)]
struct Item {
    weight: Weight,
    leaves: Leaves,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Leaves {
    /// The leaves of a child that fits in a bin.
    Run { start: u32, end: u32 },
    /// A set that a heavy child has packed.
    Set(BinId),
}

pub fn approx(tree: &Tree, capacity: Weight) -> Placement {
    let mut packer =
        Packer { capacity, set_of: filled(BinId::NONE, tree.leaf_count()), merged_into: Vec::new() };
    // The sets of finished nodes. Going backwards in preorder leaves a node's children on top.
    let mut finished: Vec<Sets> = Vec::new();
    let mut items = Vec::new();
    let needs_packing = |&node: &NodeId| tree.nodes()[node].weight > capacity || node == NodeId::ROOT;
    for node in tree.bottom_up().filter(needs_packing) {
        let mut sets = Sets::new();
        for child in tree.children(node) {
            let weight = tree.weight_of(child);
            if weight <= capacity {
                let run = tree.leaves_of(child);
                items.push(Item {
                    weight,
                    leaves: Leaves::Run { start: run.start as u32, end: run.end as u32 },
                });
                continue;
            }
            match child {
                Child::Leaf(leaf) => packer.set_of[leaf] = packer.open(),
                Child::Node(_) => {
                    let mut below = finished.pop().expect("a heavy child is finished before its parent");
                    // Only the child's lightest set can be at most half full, and so has to be packed again.
                    if let Some(&(room, set)) = below.last()
                        && capacity - room <= room
                    {
                        below.pop_last();
                        items.push(Item { weight: capacity - room, leaves: Leaves::Set(set) });
                    }
                    if below.len() > sets.len() {
                        std::mem::swap(&mut below, &mut sets);
                    }
                    sets.extend(below.into_iter().polled());
                }
            }
        }
        sort_by_key(&mut items, |item| (Reverse(item.weight), item.leaves));
        packer.best_fit(&items, &mut sets);
        items.clear();
        finished.push(sets);
    }
    packer.finish()
}

/// Keeps track of which set each leaf is in.
struct Packer {
    capacity: Weight,
    /// The first set that each leaf was put in.
    set_of: Vec<BinId>,
    /// A union-find forest over the sets.
    merged_into: Vec<BinId>,
}

impl Packer {
    /// Starts an empty set.
    fn open(&mut self) -> BinId {
        self.merged_into.push(BinId::NONE);
        BinId::new(self.merged_into.len() - 1)
    }

    /// Puts each item, heaviest first, in the fullest set that has room for it, or else in a new one.
    fn best_fit(&mut self, items: &[Item], sets: &mut Sets) {
        // The best set for one item is the best for the next of that weight, as long as it fits.
        for mut equal in items.chunk_by(|a, b| a.weight == b.weight).polled() {
            while let Some(&Item { weight, .. }) = equal.first() {
                let (room, set) = match sets.range((weight, BinId(0))..).next() {
                    Some(&best) => {
                        sets.remove(&best);
                        best
                    }
                    None => (self.capacity, self.open()),
                };
                let count = room.checked_div(weight).unwrap_or(u64::MAX).min(equal.len() as u64);
                let (fitting, rest) = equal.split_at(count as usize);
                for item in fitting.iter().polled() {
                    match item.leaves {
                        Leaves::Run { start, end } => self.set_of[start as usize..end as usize].fill(set),
                        Leaves::Set(other) => self.merged_into[other] = set,
                    }
                }
                sets.insert((room - count * weight, set));
                equal = rest;
                poll();
            }
        }
    }

    /// Follows each leaf's set to the one that it ended up in, halving the paths on the way.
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
