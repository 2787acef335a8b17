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

#[derive(Clone, Copy)]
pub struct Entry {
    pub part: PartId,
    pub parent: Slot,
    pub kind: Kind,
    /// What is left here and below.
    pub weight: Weight,
    pub leaves: u32,
    /// `NONE` for a piece, which is all of its part.
    first_child: Slot,
    next_sibling: Slot,
    /// The last bin that looked inside.
    pub visitor: u32,
}

#[derive(Default)]
pub struct Heap {
    pub entries: Vec<Entry>,
    slots: Vec<Slot>,
    stack: Vec<(Slot, bool)>,
}

impl Heap {
    pub const ROOT: Slot = Slot(0);

    pub fn pour(&mut self, parts: &mut Parts, pieces: impl Iterator<Item = PartId>) {
        self.entries.drain(..).for_each(|entry| self.slots[entry.part] = Slot::NONE);
        self.slots.resize(parts.all.len(), Slot::NONE);
        self.push(parts, Parts::ROOT, Slot::NONE);
        let mut path = Vec::new();
        for piece in pieces {
            let mut part = piece;
            while !self.slots[part].is_some() {
                // Stripes only spare a whole tree's worth of siblings from meeting. A few bins' worth should.
                if part == piece || parts.all[part].kind != Kind::Stripe {
                    path.push(part);
                }
                part = parts.all[part].parent;
                poll();
            }
            let slot =
                path.drain(..).rev().fold(self.slots[part], |parent, part| self.push(parts, part, parent));
            (self.entries[slot].weight, self.entries[slot].leaves) =
                (parts.all[piece].weight, parts.all[piece].leaves);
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

    fn push(&mut self, parts: &Parts, part: PartId, parent: Slot) -> Slot {
        let slot = Slot::new(self.entries.len());
        let siblings = self.entries.get_mut(parent.index()).map(|parent| &mut parent.first_child);
        let next_sibling = siblings.map_or(Slot::NONE, |first| std::mem::replace(first, slot));
        let (kind, first_child) = (parts.all[part].kind, Slot::NONE);
        self.entries.push(Entry {
            part,
            parent,
            kind,
            weight: 0,
            leaves: 0,
            first_child,
            next_sibling,
            visitor: 0,
        });
        self.slots[part] = slot;
        slot
    }

    /// Makes sure that [`Self::children`] shows what is inside `slot`, which is not a leaf.
    pub fn open(&mut self, parts: &mut Parts, slot: Slot) {
        if !self.entries[slot].first_child.is_some() {
            let children = parts.open(self.entries[slot].part);
            self.slots.resize(parts.all.len(), Slot::NONE);
            for part in children {
                let child = self.push(parts, part, slot);
                (self.entries[child].weight, self.entries[child].leaves) =
                    (parts.all[part].weight, parts.all[part].leaves);
                parts.work += 1;
            }
        }
    }

    /// The children that have something left.
    #[inline]
    pub fn children(&self, slot: Slot) -> impl Iterator<Item = (Slot, &Entry)> {
        let mut next = self.entries[slot].first_child;
        let all = std::iter::from_fn(move || {
            let (slot, entry) = (next, self.entries.get(next.index())?);
            next = entry.next_sibling;
            Some((slot, entry))
        });
        all.filter(|(_, entry)| entry.leaves > 0)
    }

    /// Moves all that is left under these siblings to `pieces`, as few parts as it can, and returns its weight.
    pub fn take(&mut self, parts: &mut Parts, siblings: &[Slot], pieces: &mut Vec<PartId>) -> Weight {
        let (mut weight, mut leaves, mut above) = (0, 0, Slot::NONE);
        let mut stack = std::mem::take(&mut self.stack);
        for &slot in siblings {
            let entry = self.entries[slot];
            (weight, leaves, above) = (weight + entry.weight, leaves + entry.leaves, entry.parent);
            stack.push((slot, false));
            while let Some((slot, inside_a_piece)) = stack.pop() {
                let entry = self.entries[slot];
                let whole = entry.leaves == parts.all[entry.part].leaves;
                if whole && !inside_a_piece {
                    pieces.push(entry.part);
                }
                stack.extend(self.children(slot).map(|(child, _)| (child, whole)));
                (self.entries[slot].weight, self.entries[slot].leaves) = (0, 0);
                parts.work += 1;
                poll();
            }
        }
        self.stack = stack;
        while let Some(entry) = self.entries.get_mut(above.index()) {
            (entry.weight, entry.leaves, above) =
                (entry.weight - weight, entry.leaves - leaves, entry.parent);
            parts.work += 1;
            poll();
        }
        weight
    }
}
