//! Carves bins out of a [`Heap`], one at a time.
//!
//! A bin starts at a deepest node that is too heavy for it, because that node must be split anyway.
//! It takes the fullest subset of that node's children, then of each ancestor's, none of which
//! adds a node to it. Only then does it pay to split a subtree, if it would waste too much room.

use fastrand::Rng;

use super::heap::{Heap, Slot};
use super::parts::{Kind, PartId, Parts};
use super::style::Style;
use super::subset::Subset;
use crate::interrupt::poll;
use crate::{BinId, Cost, Weight};

/// For how many splits a bin goes on looking for pieces that close it.
const CLOSING_TRIES: usize = 3;
/// Among how many subtrees a bin chooses one to split.
const SPLIT_CANDIDATES: usize = 4;

/// A bin to fill.
#[derive(Clone, Debug, Default)]
pub struct Load {
    pub size: Weight,
    pub weight: Weight,
    pub pieces: Vec<PartId>,
    /// The bin does not exist. It holds what has not been fitted into the others yet, and comes after them.
    pub is_overflow: bool,
}

impl Load {
    pub fn of_size(size: Weight) -> Self {
        Self { size, ..Self::default() }
    }

    pub fn room(&self) -> Weight {
        self.size - self.weight
    }

    /// The weight, but above 0 for a bin that holds only weightless leaves.
    pub fn presence(&self) -> i128 {
        i128::from(self.weight) + i128::from(!self.pieces.is_empty())
    }

    /// What it adds to the overflow, and by how much it is below the floor.
    pub fn faults(&self, floor: Weight) -> (i128, i128) {
        if self.is_overflow { (self.presence(), 0) } else { (0, floor.saturating_sub(self.weight).into()) }
    }
}

pub struct Carver {
    pub heap: Heap,
    pub rng: Rng,
    /// The least that a bin should hold.
    pub floor: Weight,
    pub(super) subset: Subset,
    pub(super) visitor: u32,
    /// The gaps that the current bin must not be left with.
    awkward: std::ops::Range<Weight>,
    pub(super) items: Vec<(Weight, Slot)>,
    chosen: Vec<Slot>,
    pub(super) to_fill: Vec<Slot>,
    /// Subtrees that the current bin could split, with the cost of the way down to them.
    pub(super) frontier: Vec<(Cost, Slot)>,
}

impl Carver {
    pub fn new(floor: Weight, seed: u64) -> Self {
        Self {
            heap: Heap::default(),
            rng: Rng::with_seed(seed),
            floor,
            subset: Subset::default(),
            visitor: 0,
            awkward: 0..0,
            items: Vec::new(),
            chosen: Vec::new(),
            to_fill: Vec::new(),
            frontier: Vec::new(),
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
        let (mut spare, least_spare) = (room(&loads[..real]) - total, -room(&loads[real..]));
        self.take_pinned(parts, ids, loads);
        for (done, load) in loads.iter_mut().enumerate() {
            if spare < least_spare || load.weight > load.size || parts.work >= until {
                return false;
            }
            let (size, later) = (load.size, real.saturating_sub(done + 1) as u64);
            load.size = self.share_of(load, later, style);
            let allowed = ((spare as f64 / (later + 1) as f64 * style.waste) as i128)
                .min(spare - i128::from(size - load.size))
                .clamp(0, load.size.saturating_sub(self.floor).into());
            self.carve_bin(parts, load, style, if load.is_overflow { size } else { allowed as Weight });
            load.size = size;
            spare -= if load.is_overflow { 0 } else { load.room().into() };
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
        } else if root.weight <= load.room() {
            load.weight += self.heap.take(parts, &[Heap::ROOT], &mut load.pieces);
            return;
        }
        let mean = root.weight / u64::from(root.leaves);
        self.awkward = allowed.saturating_add(1)..(mean.saturating_sub(1) as f64 * style.patience) as Weight;
        self.fill_bin(parts, load, style, allowed);
        if !self.awkward.is_empty() && load.room() > allowed {
            self.awkward = 0..0;
            self.fill_bin(parts, load, style, allowed);
        }
    }

    fn take_pinned(&mut self, parts: &mut Parts, ids: &[BinId], loads: &mut [Load]) {
        for slot in (0..self.heap.entries.len()).map(Slot::new) {
            let pin = parts.all[self.heap.entries[slot].part].pin;
            if pin.is_some() {
                let load = &mut loads
                    [ids.iter().position(|&id| id == pin).expect("a pinned leaf's bin is carved with it")];
                load.weight += self.heap.take(parts, &[slot], &mut load.pieces);
            }
        }
    }

    fn fill_bin(&mut self, parts: &mut Parts, load: &mut Load, style: Style, allowed: Weight) {
        self.visitor += 1;
        self.frontier.clear();
        let mut starts: Vec<_> =
            load.pieces.iter().map(|&piece| self.heap.entries[self.heap.slot_of(piece)].parent).collect();
        if starts.is_empty() {
            starts.push(self.start(parts, load.size));
        }
        for mut slot in starts {
            while slot.is_some() && self.heap.entries[slot].visitor != self.visitor {
                let level = self.frontier.len();
                self.fill(parts, slot, load, style, 0);
                let (left, gap) = (self.heap.entries[slot].weight, load.room());
                // The weight that keeps this node from needing one bin less.
                let over = left % parts.bin_size.max(1);
                if left > over && 0 < over && over <= gap && style.thrift {
                    self.split(parts, load, style, level, gap - over);
                }
                if load.weight == load.size && load.size > 0 {
                    return;
                }
                slot = self.heap.entries[slot].parent;
            }
        }
        for _ in 0..CLOSING_TRIES {
            if load.room() <= allowed || self.close(parts, load, allowed, style.closing_steps) {
                return;
            }
            self.split(parts, load, Style { splits: 1, ..style }, 0, allowed);
        }
        self.split(parts, load, style, 0, allowed);
    }

    /// A random deepest node that is heavier than `size`.
    fn start(&mut self, parts: &mut Parts, size: Weight) -> Slot {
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
        let (level, before) = (self.frontier.len(), load.pieces.len());
        self.to_fill.push(node);
        while let Some(slot) = self.to_fill.pop() {
            let (entry, mut gap) = (self.heap.entries[slot], load.room());
            poll();
            if entry.leaves == 0 || (entry.weight > 0 && slot != node && parts.all[entry.part].grain > gap) {
                continue;
            } else if entry.weight <= gap && slot != node && !self.awkward.contains(&(gap - entry.weight)) {
                load.weight += self.heap.take(parts, &[slot], &mut load.pieces);
                continue;
            }
            self.heap.entries[slot].visitor = self.visitor;
            self.heap.open(parts, slot);
            self.items.clear();
            self.chosen.clear();
            let free = self.to_fill.len();
            for (child, entry) in self.heap.children(slot) {
                parts.work += 1;
                if entry.weight == 0 {
                    self.chosen.push(child);
                } else if entry.visitor == self.visitor && entry.weight > gap {
                    continue;
                } else if matches!(entry.kind, Kind::Sand | Kind::Stripe) {
                    self.to_fill.push(child);
                } else if entry.weight <= gap && self.rng.u8(..) >= style.blink {
                    self.items.push((entry.weight, child));
                }
                if entry.kind == Kind::Node && entry.weight > 0 {
                    self.frontier.push((0, child));
                }
            }
            self.to_fill[free..].sort_unstable_by_key(|&child| (self.heap.entries[child].weight, child));
            // Equal weights fall in a different order each time.
            let salt = if style.random_start > 0 { self.rng.u32(..) } else { 0 };
            self.items.sort_unstable_by_key(|&(weight, child)| (std::cmp::Reverse(weight), child.0 ^ salt));
            if load.pieces.is_empty() && !self.items.is_empty() {
                let first =
                    if self.rng.u8(..) < style.random_start { self.rng.usize(..self.items.len()) } else { 0 };
                let (weight, child) = self.items.remove(first);
                gap -= weight;
                self.chosen.push(child);
            }
            parts.work +=
                (self.items.len() + self.subset.choose(&self.items, gap, style.subset_steps()) / 2) as u64;
            if self.awkward.contains(&self.subset.gap) {
                parts.work += self.subset.choose(&self.items, gap.saturating_sub(self.awkward.end), 0) as u64;
            }
            self.chosen.extend(self.subset.best.iter().map(|&at| self.items[at].1));
            load.weight += self.heap.take(parts, &self.chosen, &mut load.pieces);
        }
        if load.pieces.len() == before {
            self.frontier[level..].iter_mut().for_each(|(way, _)| *way = toll);
        }
    }

    /// Splits subtrees of the frontier from `level` on, until the bin has at most `allowed` to spare.
    fn split(&mut self, parts: &mut Parts, load: &mut Load, style: Style, level: usize, allowed: Weight) {
        for _ in 0..style.splits {
            let gap = load.room();
            if gap <= allowed {
                return;
            }
            let mut best = None;
            for _ in 0..SPLIT_CANDIDATES {
                let Some(at) = self.draw(parts, level, gap) else { break };
                let (way, slot) = self.frontier[at];
                self.heap.open(parts, slot);
                let entry = self.heap.entries[slot];
                let gain = self.greedy_gain(parts, slot, gap).min(gap - allowed);
                // A node that needs several bins anyway gives up what it has over for nothing.
                let over = entry.weight % parts.bin_size.max(1);
                let toll = way + parts.all[entry.part].cost;
                let price = if entry.weight > over && 0 < over && over <= gain { way } else { toll };
                let rate = (price as f64 + 0.1) / (gain as f64 + 0.01);
                if best.is_none_or(|(least, _, _)| rate < least) {
                    best = Some((rate, slot, toll));
                }
            }
            let Some((_, slot, toll)) = best else { return };
            self.fill(parts, slot, load, style, toll);
        }
    }

    /// A random position in the frontier, from `level` on, of something that splitting could put in `gap`.
    fn draw(&mut self, parts: &Parts, level: usize, gap: Weight) -> Option<usize> {
        while level < self.frontier.len() {
            let at = self.rng.usize(level..self.frontier.len());
            let entry = &self.heap.entries[self.frontier[at].1];
            if entry.leaves > 0 && entry.visitor != self.visitor && parts.all[entry.part].grain <= gap {
                return Some(at);
            }
            self.frontier.swap_remove(at);
        }
        None
    }

    /// A quick guess at how much of `gap` a node's children would fill.
    fn greedy_gain(&self, parts: &mut Parts, slot: Slot, gap: Weight) -> Weight {
        let (mut whole, mut largest, mut sand) = (0, 0, 0);
        for (_, entry) in self.heap.children(slot) {
            parts.work += 1;
            if matches!(entry.kind, Kind::Sand | Kind::Stripe) {
                sand += entry.weight;
            } else if entry.weight <= gap {
                largest = largest.max(entry.weight);
                whole += if whole + entry.weight <= gap { entry.weight } else { 0 };
            }
        }
        gap.min(whole.max(largest) + sand)
    }
}
