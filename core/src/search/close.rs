//! Closes the last gap of a bin that may waste little.
//!
//! Splitting whatever fills most of the gap leaves a smaller one, which only ever finer and more distant
//! leaves can fill, and each of them adds its path to the bin. So this looks, nearest first, for one node
//! whose children close the gap at once, and failing that for two leaves that do.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::carve::{Carver, Load};
use super::heap::Slot;
use super::parts::{Kind, Parts};
use crate::interrupt::poll;
use crate::{Cost, Weight};

/// A node's sand is opened until it shows this many children.
const ENOUGH_ITEMS: usize = 32;
const SUBSET_STEPS: usize = 200;
/// A subtree below this share of the gap is not looked into.
const TOO_LIGHT: Weight = 4;
/// Among how many partners a leaf chooses the nearest.
const PARTNERS: usize = 8;

/// A leaf's weight, what reaching its parent would add to the bin, and the leaf.
type Candidate = (Weight, Cost, Slot);

impl Carver {
    /// Takes pieces that leave the bin at most `allowed` to spare, if it finds any within `steps`.
    pub(super) fn close(&mut self, parts: &mut Parts, load: &mut Load, allowed: Weight, steps: u64) -> bool {
        let (gap, until) = (load.room(), parts.work + steps);
        let least = (gap - allowed) / TOO_LIGHT;
        let toll =
            |&(way, slot): &(Cost, Slot)| (Reverse(way + parts.all[self.heap.entries[slot].part].cost), slot);
        let mut nearest: BinaryHeap<_> = self.frontier.iter().map(toll).collect();
        let mut leaves: Vec<Candidate> = Vec::new();
        parts.work += nearest.len() as u64;
        while let Some((Reverse(toll), node)) = nearest.pop().filter(|_| parts.work < until) {
            let entry = self.heap.entries[node];
            if entry.weight <= least || entry.visitor == self.visitor || parts.all[entry.part].grain > gap {
                continue;
            }
            self.items.clear();
            self.to_fill.push(node);
            while let Some(slot) = self.to_fill.pop() {
                poll();
                self.heap.open(parts, slot);
                for (child, entry) in self.heap.children(slot) {
                    parts.work += 1;
                    let (part, loose) =
                        (&parts.all[entry.part], matches!(entry.kind, Kind::Sand | Kind::Stripe));
                    if loose && self.items.len() < ENOUGH_ITEMS && part.grain <= gap {
                        self.to_fill.push(child);
                    } else if (1..=gap).contains(&entry.weight) {
                        self.items.push((entry.weight, child));
                        leaves.extend((entry.kind == Kind::Leaf).then_some((entry.weight, toll, child)));
                    }
                    if entry.kind == Kind::Node && entry.weight > least {
                        nearest.push((Reverse(toll + part.cost), child));
                    }
                }
            }
            self.items.sort_unstable_by_key(|&(weight, child)| (Reverse(weight), child));
            parts.work += (self.items.len() + self.subset.choose(&self.items, gap, SUBSET_STEPS) / 2) as u64;
            if self.subset.gap <= allowed {
                for &at in &self.subset.best {
                    load.weight += self.heap.take(parts, &[self.items[at].1], &mut load.pieces);
                }
                return true;
            }
        }
        parts.work += 4 * leaves.len() as u64;
        let Some(pair) = nearest_pair(&mut leaves, gap - allowed, gap) else { return false };
        for leaf in pair {
            load.weight += self.heap.take(parts, &[leaf], &mut load.pieces);
        }
        true
    }
}

/// Two leaves that weigh from `least` to `most` together.
fn nearest_pair(leaves: &mut Vec<Candidate>, least: Weight, most: Weight) -> Option<[Slot; 2]> {
    leaves.sort_unstable_by_key(|&(weight, toll, leaf)| (weight, leaf, toll));
    leaves.dedup_by_key(|leaf| leaf.2);
    let pairs = leaves.iter().enumerate().flat_map(|(at, light)| {
        let heavier = &leaves[at + 1..];
        let fitting = heavier[..heavier.partition_point(|heavy| light.0 + heavy.0 <= most)].iter().rev();
        let enough = fitting.take(PARTNERS).take_while(move |heavy| light.0 + heavy.0 >= least);
        enough.map(move |heavy| (light.1 + heavy.1, [light.2, heavy.2]))
    });
    pairs.min().map(|(_, pair)| pair)
}
