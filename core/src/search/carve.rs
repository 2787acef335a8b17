//! Carves bins out of a [`Heap`], one at a time.
//!
//! A bin starts at a deepest node that is too heavy for it, because that node must be split anyway.
//! It takes the fullest subset of that node's children, then of each ancestor's, none of which
//! adds a node to it. Only then does it pay to split a subtree, if it would waste too much room.

use std::cmp::Reverse;
use std::ops::Range;

use fastrand::Rng;

use super::close::Closer;
use super::frontier::{Frontier, Splittable};
use super::heap::{Heap, Slot};
use super::load::Load;
use super::parts::{Kind, Parts};
use super::style::Style;
use super::subset::{Item, Subset};
use crate::interrupt::poll;
use crate::{BinId, Cost, Weight};

/// For how many splits a bin goes on looking for pieces that close it.
const CLOSING_TRIES: usize = 3;
/// Among how many subtrees a bin chooses one to split.
const SPLIT_CANDIDATES: usize = 4;

/// Fills bins from its heap. It keeps its buffers from one carving to the next.
pub struct Carver {
    pub heap: Heap,
    pub rng: Rng,
    /// The least that a bin should hold.
    pub floor: Weight,
    frontier: Frontier,
    closer: Closer,
    subset: Subset,
    /// The gaps that the current bin must not be left with.
    awkward: Range<Weight>,
    /// The children of the current entry that the bin chooses among.
    items: Vec<Item>,
    /// The children of the current entry that have been chosen.
    chosen: Vec<Slot>,
    /// The current node, and its sand and stripes, that the bin has yet to take from.
    to_fill: Vec<Slot>,
}

/// A subtree to split, and what that is worth.
#[derive(Clone, Copy)]
struct Split {
    slot: Slot,
    /// What reaching the subtree would add to the bin's cost.
    toll: Cost,
    /// The cost for each unit of weight that the bin would gain.
    rate: f64,
}

impl Carver {
    pub fn new(floor: Weight, seed: u64) -> Self {
        Self {
            heap: Heap::default(),
            rng: Rng::with_seed(seed),
            floor,
            frontier: Frontier::default(),
            closer: Closer::default(),
            subset: Subset::default(),
            awkward: 0..0,
            items: Vec::new(),
            chosen: Vec::new(),
            to_fill: Vec::new(),
        }
    }

    /// Carves the heap into `loads`, which are empty and stand for the bins `ids`. Returns whether
    /// everything fitted before the work reached `until`.
    pub fn carve(
        &mut self,
        parts: &mut Parts,
        ids: &[BinId],
        loads: &mut [Load],
        style: Style,
        until: u64,
    ) -> bool {
        let total = i128::from(self.heap.entries[Heap::ROOT].weight);
        let room = |loads: &[Load]| loads.iter().map(|load| i128::from(load.size)).sum::<i128>();
        let real = loads.partition_point(|load| !load.is_overflow);
        // The room that the real bins have to spare. It may go as far below 0 as the overflow bins hold.
        let mut spare = room(&loads[..real]) - total;
        let least_spare = -room(&loads[real..]);

        self.take_pinned(parts, ids, loads);
        for (done, load) in loads.iter_mut().enumerate() {
            if spare < least_spare || load.weight > load.size || parts.work >= until {
                return false;
            }
            // While it is carved, the bin is only as large as its share.
            let size = load.size;
            let later = real.saturating_sub(done + 1) as u64;
            load.size = self.share_of(load, later, style);
            let allowed = if load.is_overflow {
                size
            } else {
                let wanted = (spare as f64 / (later + 1) as f64 * style.waste) as i128;
                let available = spare - i128::from(size - load.size);
                wanted.min(available).clamp(0, load.size.saturating_sub(self.floor).into()) as Weight
            };
            self.carve_bin(parts, load, style, allowed);
            load.size = size;
            if !load.is_overflow {
                spare -= i128::from(load.room());
            }
        }
        self.heap.entries[Heap::ROOT].leaves == 0
    }

    /// The most that a bin may hold if the `later` ones are to reach the floor.
    fn share_of(&self, load: &Load, later: u64, style: Style) -> Weight {
        if self.floor == 0 || later == 0 {
            return load.size;
        }
        let left = self.heap.entries[Heap::ROOT].weight + load.weight;
        let equal = left / (later + 1);
        let least = self.floor.min(equal);
        let each = equal.min(least + ((equal - least) as f64 * style.generosity) as Weight);
        (left - later * each).clamp(load.weight, load.size)
    }

    /// Fills a bin until it has at most `allowed` to spare, or cannot.
    fn carve_bin(&mut self, parts: &mut Parts, load: &mut Load, style: Style, allowed: Weight) {
        let root = self.heap.entries[Heap::ROOT];
        if root.leaves == 0 {
            return;
        }
        if root.weight <= load.room() {
            load.weight += self.heap.take(parts, &[Heap::ROOT], &mut load.pieces);
            return;
        }

        // At first the bin avoids gaps that are too large to waste and too small to fill.
        let mean = root.weight / u64::from(root.leaves);
        self.awkward = allowed.saturating_add(1)..(mean.saturating_sub(1) as f64 * style.patience) as Weight;
        self.fill_bin(parts, load, style, allowed);
        if !self.awkward.is_empty() && load.room() > allowed {
            self.awkward = 0..0;
            self.fill_bin(parts, load, style, allowed);
        }
    }

    /// Moves each pinned leaf from the heap to its bin.
    fn take_pinned(&mut self, parts: &mut Parts, ids: &[BinId], loads: &mut [Load]) {
        for slot in (0..self.heap.entries.len()).map(Slot::new) {
            let pin = parts.all[self.heap.entries[slot].part].pin;
            if pin.is_some() {
                let at = ids.iter().position(|&id| id == pin).expect("a pinned leaf's bin is carved with it");
                let load = &mut loads[at];
                load.weight += self.heap.take(parts, &[slot], &mut load.pieces);
            }
        }
    }

    /// Makes one attempt to fill a bin: upwards from the pieces that it has, or from a random node, and then
    /// by splitting subtrees.
    fn fill_bin(&mut self, parts: &mut Parts, load: &mut Load, style: Style, allowed: Weight) {
        self.frontier.reset();
        let mut starts: Vec<_> =
            load.pieces.iter().map(|&piece| self.heap.entries[self.heap.slot_of(piece)].parent).collect();
        if starts.is_empty() {
            starts.push(self.draw_start(parts, load.size));
        }
        for mut slot in starts {
            while slot.is_some() && self.heap.entries[slot].visitor != self.frontier.visitor {
                let first_child = self.frontier.subtrees.len();
                self.fill(parts, slot, load, style, 0);
                if style.thrift
                    && let Some(over) = self.overhang(parts, slot)
                    && over <= load.room()
                {
                    self.split(parts, load, style, first_child, load.room() - over);
                }
                if load.weight == load.size && load.size > 0 {
                    return;
                }
                slot = self.heap.entries[slot].parent;
            }
        }

        for _ in 0..CLOSING_TRIES {
            if load.room() <= allowed {
                return;
            }
            if self.closer.close(&mut self.heap, parts, &self.frontier, load, allowed, style.closing_steps) {
                return;
            }
            self.split(parts, load, Style { splits: 1, ..style }, 0, allowed);
        }
        self.split(parts, load, style, 0, allowed);
    }

    /// For an entry that needs several bins, the weight that keeps it from needing one less, unless that is a
    /// whole bin.
    fn overhang(&self, parts: &Parts, slot: Slot) -> Option<Weight> {
        let weight = self.heap.entries[slot].weight;
        let over = weight % parts.bin_size.max(1);
        (0 < over && over < weight).then_some(over)
    }

    /// A random deepest node that is heavier than `size`.
    fn draw_start(&mut self, parts: &mut Parts, size: Weight) -> Slot {
        let mut slot = Heap::ROOT;
        while self.heap.entries[slot].kind != Kind::Leaf {
            self.heap.open(parts, slot);
            self.chosen.clear();
            for (child, entry) in self.heap.children(slot) {
                parts.work += 1;
                if entry.weight > size && entry.kind != Kind::Leaf {
                    self.chosen.push(child);
                }
            }
            poll();
            let Some(&child) = self.rng.choice(&self.chosen) else { return slot };
            slot = child;
        }
        Slot::NONE
    }

    /// Takes what fits of a node's children, and of those of its sand and stripes. `toll` is what
    /// reaching the node would add to the bin.
    fn fill(&mut self, parts: &mut Parts, node: Slot, load: &mut Load, style: Style, toll: Cost) {
        let first_child = self.frontier.subtrees.len();
        let pieces_before = load.pieces.len();
        self.to_fill.push(node);
        while let Some(slot) = self.to_fill.pop() {
            let entry = self.heap.entries[slot];
            let gap = load.room();
            poll();
            if entry.leaves == 0 || (entry.weight > 0 && slot != node && parts.all[entry.part].grain > gap) {
                continue;
            }
            if entry.weight <= gap && slot != node && !self.awkward.contains(&(gap - entry.weight)) {
                load.weight += self.heap.take(parts, &[slot], &mut load.pieces);
                continue;
            }
            self.look_into(parts, slot, gap, style);
            self.choose_items(parts, load, style);
            load.weight += self.heap.take(parts, &self.chosen, &mut load.pieces);
        }

        // If the bin took nothing here, it has yet to pay for the way to this node.
        if load.pieces.len() == pieces_before {
            for subtree in &mut self.frontier.subtrees[first_child..] {
                subtree.way = toll;
            }
        }
    }

    /// Sorts out the children of an entry. Weightless ones are chosen, sand and stripes are to be filled
    /// from, and others that fit in `gap` are the items. Nodes also join the frontier.
    fn look_into(&mut self, parts: &mut Parts, slot: Slot, gap: Weight, style: Style) {
        self.heap.entries[slot].visitor = self.frontier.visitor;
        self.heap.open(parts, slot);
        self.items.clear();
        self.chosen.clear();
        let first_to_fill = self.to_fill.len();
        for (child, entry) in self.heap.children(slot) {
            parts.work += 1;
            if entry.weight == 0 {
                self.chosen.push(child);
            } else if entry.visitor == self.frontier.visitor && entry.weight > gap {
                continue;
            } else if entry.kind.is_free_to_split() {
                self.to_fill.push(child);
            } else if entry.weight <= gap && self.rng.u8(..) >= style.skip {
                self.items.push(Item { weight: entry.weight, slot: child });
            }
            if entry.kind == Kind::Node && entry.weight > 0 {
                self.frontier.subtrees.push(Splittable { slot: child, way: 0 });
            }
        }
        self.to_fill[first_to_fill..].sort_unstable_by_key(|&child| (self.heap.entries[child].weight, child));
    }

    /// Adds to the chosen the subset of the items that fills the bin best.
    fn choose_items(&mut self, parts: &mut Parts, load: &Load, style: Style) {
        // Equal weights fall in a different order each time.
        let salt = if style.random_start > 0 { self.rng.u32(..) } else { 0 };
        self.items.sort_unstable_by_key(|&Item { weight, slot: Slot(id) }| (Reverse(weight), id ^ salt));

        let mut gap = load.room();
        if load.pieces.is_empty() && !self.items.is_empty() {
            let at =
                if self.rng.u8(..) < style.random_start { self.rng.usize(..self.items.len()) } else { 0 };
            let first = self.items.remove(at);
            gap -= first.weight;
            self.chosen.push(first.slot);
        }

        let steps = self.subset.choose(&self.items, gap, style.subset_steps());
        parts.work += (self.items.len() + steps / 2) as u64;
        if self.awkward.contains(&self.subset.gap) {
            parts.work += self.subset.choose(&self.items, gap.saturating_sub(self.awkward.end), 0) as u64;
        }
        self.chosen.extend(self.subset.best.iter().map(|&at| self.items[at].slot));
    }

    /// Splits subtrees of the frontier from position `first` on, until the bin has at most `allowed` to
    /// spare.
    fn split(&mut self, parts: &mut Parts, load: &mut Load, style: Style, first: usize, allowed: Weight) {
        for _ in 0..style.splits {
            if load.room() <= allowed {
                return;
            }
            let Some(split) = self.choose_split(parts, first, load.room(), allowed) else { return };
            self.fill(parts, split.slot, load, style, split.toll);
        }
    }

    /// Draws a few subtrees of the frontier from position `first` on, and returns the one with the lowest
    /// rate.
    fn choose_split(
        &mut self,
        parts: &mut Parts,
        first: usize,
        gap: Weight,
        allowed: Weight,
    ) -> Option<Split> {
        let mut best: Option<Split> = None;
        for _ in 0..SPLIT_CANDIDATES {
            let drawn = self.frontier.draw(&mut self.rng, &self.heap, parts, first, gap);
            let Some(Splittable { slot, way }) = drawn else { break };
            self.heap.open(parts, slot);
            let gain = self.greedy_gain(parts, slot, gap).min(gap - allowed);
            let toll = way + parts.all[self.heap.entries[slot].part].cost;
            // A node that needs several bins anyway gives up what it has over for nothing.
            let is_free = self.overhang(parts, slot).is_some_and(|over| over <= gain);
            let price = if is_free { way } else { toll };
            let rate = (price as f64 + 0.1) / (gain as f64 + 0.01);
            if best.is_none_or(|best| rate < best.rate) {
                best = Some(Split { slot, toll, rate });
            }
        }
        best
    }

    /// A quick guess at how much of `gap` a node's children would fill.
    fn greedy_gain(&self, parts: &mut Parts, slot: Slot, gap: Weight) -> Weight {
        let mut whole = 0;
        let mut largest = 0;
        let mut sand = 0;
        for (_, entry) in self.heap.children(slot) {
            parts.work += 1;
            if entry.kind.is_free_to_split() {
                sand += entry.weight;
            } else if entry.weight <= gap {
                largest = largest.max(entry.weight);
                if whole + entry.weight <= gap {
                    whole += entry.weight;
                }
            }
        }
        gap.min(whole.max(largest) + sand)
    }
}
