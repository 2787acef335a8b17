//! The contents of some bins, poured out in a *heap*: the tree over their pieces, and what is left of it
//! as new bins take theirs. A *piece* is a part that lies whole in one bin.

use super::parts::{Kind, PartId, Parts};
use crate::Weight;
use crate::ids::id;
use crate::interrupt::poll;

id! {
    /// A part's place in the heap.
    Slot
}

/// A part in the heap.
#[derive(Clone, Copy)]
pub struct Entry {
    pub part: PartId,
    pub parent: Slot,
    pub kind: Kind,
    /// The weight that is left here and below.
    pub weight: Weight,
    /// The number of leaves that are left here and below.
    pub leaves: u32,
    /// The first of a list of children. `NONE` for a piece, which is all of its part.
    first_child: Slot,
    next_sibling: Slot,
    /// The last attempt to fill a bin that looked inside.
    pub visitor: u32,
}

/// An entry that [`Heap::take`] has yet to empty.
struct Visit {
    slot: Slot,
    /// Whether its parent is taken whole, so that it is no piece of its own.
    is_inside_piece: bool,
}

/// The tree over the pieces that are yet to be put in bins.
#[derive(Default)]
pub struct Heap {
    pub entries: Vec<Entry>,
    /// The slot of each part, or `NONE` for a part that is not in the heap.
    slots: Vec<Slot>,
    /// A buffer for [`Self::take`].
    stack: Vec<Visit>,
}

impl Heap {
    pub const ROOT: Slot = Slot(0);

    /// Empties the heap, and fills it with these pieces and the parts above them.
    pub fn pour(&mut self, parts: &mut Parts, pieces: impl Iterator<Item = PartId>) {
        for entry in self.entries.drain(..) {
            self.slots[entry.part] = Slot::NONE;
        }
        self.slots.resize(parts.all.len(), Slot::NONE);
        self.push(parts, Parts::ROOT, Slot::NONE);

        let mut path = Vec::new();
        for piece in pieces {
            let mut part = piece;
            while self.slots[part].is_none() {
                // Stripes above a piece are left out. They keep a whole tree's worth of siblings apart, but
                // the siblings in a few bins should meet.
                if part == piece || parts.all[part].kind != Kind::Stripe {
                    path.push(part);
                }
                part = parts.all[part].parent;
                poll();
            }
            let mut slot = self.slots[part];
            for part in path.drain(..).rev() {
                slot = self.push(parts, part, slot);
            }
            self.set_whole(parts, slot, piece);
        }

        for slot in (1..self.entries.len()).rev() {
            let Entry { parent, weight, leaves, .. } = self.entries[slot];
            self.entries[parent].weight += weight;
            self.entries[parent].leaves += leaves;
        }
        parts.work += 2 * self.entries.len() as u64;
    }

    pub fn slot_of(&self, part: PartId) -> Slot {
        self.slots[part]
    }

    /// Adds an entry with nothing in it, as the first child of `parent`.
    fn push(&mut self, parts: &Parts, part: PartId, parent: Slot) -> Slot {
        let slot = Slot::new(self.entries.len());
        let next_sibling = match self.entries.get_mut(parent.index()) {
            Some(parent) => std::mem::replace(&mut parent.first_child, slot),
            None => Slot::NONE,
        };
        self.entries.push(Entry {
            part,
            parent,
            kind: parts.all[part].kind,
            weight: 0,
            leaves: 0,
            first_child: Slot::NONE,
            next_sibling,
            visitor: 0,
        });
        self.slots[part] = slot;
        slot
    }

    /// Records that all of a part is left in its slot.
    fn set_whole(&mut self, parts: &Parts, slot: Slot, part: PartId) {
        let entry = &mut self.entries[slot];
        entry.weight = parts.all[part].weight;
        entry.leaves = parts.all[part].leaves;
    }

    /// Makes sure that [`Self::children`] shows what is inside `slot`, which is not a leaf.
    pub fn open(&mut self, parts: &mut Parts, slot: Slot) {
        if self.entries[slot].first_child.is_none() {
            let children = parts.open(self.entries[slot].part);
            self.slots.resize(parts.all.len(), Slot::NONE);
            for part in children {
                let child = self.push(parts, part, slot);
                self.set_whole(parts, child, part);
                parts.work += 1;
            }
        }
    }

    /// The children that have something left.
    #[inline]
    pub fn children(&self, slot: Slot) -> impl Iterator<Item = (Slot, &Entry)> {
        let mut next = self.entries[slot].first_child;
        let all = std::iter::from_fn(move || {
            let slot = next;
            let entry = self.entries.get(slot.index())?;
            next = entry.next_sibling;
            Some((slot, entry))
        });
        all.filter(|(_, entry)| entry.leaves > 0)
    }

    /// Moves all that is left under these siblings to `pieces`, as few parts as it can, and returns its
    /// weight.
    pub fn take(&mut self, parts: &mut Parts, siblings: &[Slot], pieces: &mut Vec<PartId>) -> Weight {
        let mut weight = 0;
        let mut leaves = 0;
        let mut above = Slot::NONE;
        let mut stack = std::mem::take(&mut self.stack);
        for &slot in siblings {
            let entry = self.entries[slot];
            weight += entry.weight;
            leaves += entry.leaves;
            above = entry.parent;
            stack.push(Visit { slot, is_inside_piece: false });
            while let Some(Visit { slot, is_inside_piece }) = stack.pop() {
                let entry = self.entries[slot];
                let whole = entry.leaves == parts.all[entry.part].leaves;
                if whole && !is_inside_piece {
                    pieces.push(entry.part);
                }
                stack.extend(self.children(slot).map(|(slot, _)| Visit { slot, is_inside_piece: whole }));
                self.entries[slot].weight = 0;
                self.entries[slot].leaves = 0;
                parts.work += 1;
                poll();
            }
        }
        self.stack = stack;

        while let Some(entry) = self.entries.get_mut(above.index()) {
            entry.weight -= weight;
            entry.leaves -= leaves;
            above = entry.parent;
            parts.work += 1;
            poll();
        }
        weight
    }
}
