//! Closes the last gap of a bin that may waste little.
//!
//! Splitting whatever fills most of the gap leaves a smaller one, which only ever finer and more distant
//! leaves can fill, and each of them adds its path to the bin. So this looks, nearest first, for one node
//! whose children close the gap at once, and failing that for two leaves that do.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::frontier::{Frontier, Splittable};
use super::heap::{Heap, Slot};
use super::load::Load;
use super::parts::{Kind, Parts};
use super::subset::{Item, Subset};
use crate::interrupt::poll;
use crate::{Cost, Weight};

/// A node's sand is opened until it shows this many children.
const ENOUGH_ITEMS: usize = 32;
const SUBSET_STEPS: usize = 200;
/// A subtree is not looked into if it weighs no more than what must be filled divided by this.
const TOO_LIGHT: Weight = 4;
/// Among how many partners a leaf chooses the nearest.
const PARTNERS: usize = 8;

/// A leaf that could be one of the two that close a gap.
struct Candidate {
    weight: Weight,
    /// What reaching the leaf's parent would add to the bin's cost.
    toll: Cost,
    slot: Slot,
}

/// The search for pieces that close a gap. It keeps its buffers from one bin to the next.
#[derive(Default)]
pub struct Closer {
    subset: Subset,
    /// The nodes yet to be looked into, each with its toll, the lowest toll on top.
    nearest: BinaryHeap<(Reverse<Cost>, Slot)>,
    /// The children of the current node that fit in the gap.
    items: Vec<Item>,
    /// The current node, and its sand and stripes, whose children are yet to be listed.
    to_open: Vec<Slot>,
    /// The leaves that fit in the gap, from all the nodes so far.
    leaves: Vec<Candidate>,
}

impl Closer {
    /// Takes pieces that leave the bin at most `allowed` to spare, if it finds any within `steps`.
    /// Returns whether it did.
    pub fn close(
        &mut self,
        heap: &mut Heap,
        parts: &mut Parts,
        frontier: &Frontier,
        load: &mut Load,
        allowed: Weight,
        steps: u64,
    ) -> bool {
        let gap = load.room();
        let until = parts.work + steps;
        let too_light = (gap - allowed) / TOO_LIGHT;
        let with_toll =
            |&Splittable { slot, way }| (Reverse(way + parts.all[heap.entries[slot].part].cost), slot);
        self.nearest.clear();
        self.nearest.extend(frontier.subtrees.iter().map(with_toll));
        self.leaves.clear();
        parts.work += self.nearest.len() as u64;

        while parts.work < until
            && let Some((Reverse(toll), node)) = self.nearest.pop()
        {
            let entry = heap.entries[node];
            if entry.weight <= too_light
                || entry.visitor == frontier.visitor
                || parts.all[entry.part].grain > gap
            {
                continue;
            }
            self.look_into(heap, parts, node, toll, gap, too_light);
            self.items.sort_unstable_by_key(|item| (Reverse(item.weight), item.slot));
            let subset_steps = self.subset.choose(&self.items, gap, SUBSET_STEPS);
            parts.work += (self.items.len() + subset_steps / 2) as u64;
            if self.subset.gap <= allowed {
                for &at in &self.subset.best {
                    load.weight += heap.take(parts, &[self.items[at].slot], &mut load.pieces);
                }
                return true;
            }
        }

        parts.work += 4 * self.leaves.len() as u64;
        let Some(pair) = nearest_pair(&mut self.leaves, gap - allowed, gap) else { return false };
        for leaf in pair {
            load.weight += heap.take(parts, &[leaf], &mut load.pieces);
        }
        true
    }

    /// Lists the children of a node that fit in `gap` as the items, and queues those worth looking into.
    fn look_into(
        &mut self,
        heap: &mut Heap,
        parts: &mut Parts,
        node: Slot,
        toll: Cost,
        gap: Weight,
        too_light: Weight,
    ) {
        self.items.clear();
        self.to_open.push(node);
        while let Some(parent) = self.to_open.pop() {
            poll();
            heap.open(parts, parent);
            for (slot, entry) in heap.children(parent) {
                parts.work += 1;
                let part = &parts.all[entry.part];
                if entry.kind.is_free_to_split() && self.items.len() < ENOUGH_ITEMS && part.grain <= gap {
                    self.to_open.push(slot);
                } else if (1..=gap).contains(&entry.weight) {
                    self.items.push(Item { weight: entry.weight, slot });
                    if entry.kind == Kind::Leaf {
                        self.leaves.push(Candidate { weight: entry.weight, toll, slot });
                    }
                }
                if entry.kind == Kind::Node && entry.weight > too_light {
                    self.nearest.push((Reverse(toll + part.cost), slot));
                }
            }
        }
    }
}

/// Two leaves that weigh from `least` to `most` together, with as low a toll as can be found.
fn nearest_pair(leaves: &mut Vec<Candidate>, least: Weight, most: Weight) -> Option<[Slot; 2]> {
    leaves.sort_unstable_by_key(|leaf| (leaf.weight, leaf.slot, leaf.toll));
    leaves.dedup_by_key(|leaf| leaf.slot);
    let mut best = None;
    for (at, light) in leaves.iter().enumerate() {
        let heavier = &leaves[at + 1..];
        let fitting = &heavier[..heavier.partition_point(|heavy| light.weight + heavy.weight <= most)];
        for heavy in fitting.iter().rev().take(PARTNERS) {
            if light.weight + heavy.weight < least {
                break;
            }
            let found = (light.toll + heavy.toll, [light.slot, heavy.slot]);
            if best.is_none_or(|best| found < best) {
                best = Some(found);
            }
        }
    }
    best.map(|(_, pair)| pair)
}
