//! *Slots*: the bins as `auto` fills them, and the numbers that they end up with.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::interrupt::{Polled, filled, sort_by_key};
use crate::search::Pin;
use crate::units::{Pinned, Units};
use crate::{BinId, Bins, LeafId, NumberedPlacement, Placement, Size, Weight};

/// A bin that exists before the packing does: one of a fixed set, or one with pins.
#[derive(Clone, Copy)]
pub struct Slot {
    pub size: Size,
    number: u32,
    /// What is pinned to the bin, if anything.
    pub pinned: Option<Pinned>,
}

/// The bins of a problem. Ids count the slots first, and then any further bins.
pub struct Slots {
    /// The slots, by ascending number.
    pub slots: Vec<Slot>,
    /// The size of further bins, if any may be opened.
    pub more: Option<Size>,
    /// Whether every slot must be used.
    pub none_empty: bool,
    /// The least that each bin should hold.
    pub floor: Weight,
    /// The pinned units and their slots, from left to right.
    pub pins: Vec<Pin>,
    /// The largest capacity, and the largest limit that pins did not raise.
    pub largest: Size,
}

/// The floor for some bins that share this weight: as wanted, or if they cannot all reach that, half their
/// mean.
pub fn floor_of(wanted: Weight, weight: Weight, bins: usize) -> Weight {
    let mean = weight / bins.max(1) as Weight;
    if mean >= wanted { wanted } else { mean.div_ceil(2) }
}

impl Slots {
    pub fn new(units: &Units, bins: &Bins) -> Self {
        let pinned = units.pinned_bins();
        let numbers: Vec<u32> = match bins.count() {
            Some(count) => (1..=count).polled().collect(),
            None => pinned.keys().copied().collect(),
        };
        let largest = bins.largest();
        let slot = |&number: &u32| {
            let mut size = bins.size(number).unwrap_or(largest);
            let pinned = pinned.get(&number).copied();
            if let Some(pinned) = pinned {
                size.limit = size.limit.max(pinned.weight);
            }
            Slot { size, number, pinned }
        };
        let slot_of = |number| BinId::new(numbers.partition_point(|&other| other < number));
        Self {
            slots: numbers.iter().polled().map(slot).collect(),
            more: bins.count().is_none().then_some(largest),
            none_empty: matches!(bins, Bins::Exactly(..)),
            pins: units.pins.iter().map(|&(leaf, number)| Pin { leaf, bin: slot_of(number) }).collect(),
            floor: 0,
            largest,
        }
    }

    /// Asks each bin to hold half the mean load, if every slot must be used.
    pub fn set_floor(&mut self, units: &Units) {
        if self.none_empty {
            let (loners, rest) = self.loners_and_rest(units);
            let half_mean = units.tree.total_weight().div_ceil(2 * self.slots.len() as Weight);
            self.floor = floor_of(half_mean, rest, self.slots.len().saturating_sub(loners));
        }
    }

    /// The size of a slot, or of a further bin.
    pub fn size(&self, bin: BinId) -> Size {
        self.slots.get(bin.index()).map_or(self.largest, |slot| slot.size)
    }

    /// How many bins every packing uses, for having pins or because none may be empty.
    pub fn must_use(&self) -> usize {
        self.slots.iter().polled().filter(|slot| self.none_empty || slot.pinned.is_some()).count()
    }

    /// The best bins for so many units, which cannot use more: those with pins, then the largest.
    pub fn enough_for(&self, units: usize) -> Vec<BinId> {
        let further = if self.more.is_some() { units } else { 0 };
        let mut bins: Vec<_> = (0..self.slots.len() + further).polled().map(BinId::new).collect();
        let is_free = |bin: BinId| self.slots.get(bin.index()).is_none_or(|slot| slot.pinned.is_none());
        sort_by_key(&mut bins, |&bin| (is_free(bin), Reverse(self.size(bin)), bin));
        bins.truncate(units);
        bins
    }

    /// Whether a unit is a *loner*: it is above every limit and has no pin, so it gets a bin to itself.
    pub fn is_loner(&self, units: &Units, unit: LeafId) -> bool {
        units.tree.weights()[unit] > self.largest.limit && units.pin(unit).is_none()
    }

    /// How many loners there are, and what the other units weigh.
    pub fn loners_and_rest(&self, units: &Units) -> (usize, Weight) {
        let mut loners = 0;
        let mut rest = units.tree.total_weight();
        for unit in units.tree.leaf_ids().filter(|&unit| self.is_loner(units, unit)) {
            loners += 1;
            rest -= units.tree.weights()[unit];
        }
        (loners, rest)
    }

    /// The slot that a unit is pinned to.
    pub fn pin(&self, unit: LeafId) -> Option<BinId> {
        let at = self.pins.binary_search_by_key(&unit, |pin| pin.leaf).ok()?;
        Some(self.pins[at].bin)
    }

    /// Whether a unit that is too heavy to share a bin may have this one.
    pub fn holds_alone(&self, size: Size, weight: Weight) -> bool {
        weight <= size.capacity || weight > self.largest.capacity
    }

    /// Turns a placement in slots into one whose bins ascend by number, and returns it with those numbers.
    pub fn number(&self, mut placement: Placement) -> NumberedPlacement {
        let numbers = self.choose_numbers(&placement);
        let mut used: Vec<u32> = numbers.iter().polled().copied().filter(|&number| number > 0).collect();
        sort_by_key(&mut used, |&number| number);

        let position = |number: u32| BinId::new(used.partition_point(|&other| other < number));
        let new_ids: Vec<_> = numbers.into_iter().polled().map(position).collect();
        for bin in placement.bins.iter_mut().polled() {
            *bin = new_ids[*bin];
        }
        placement.bin_count = used.len();
        NumberedPlacement { placement, numbers: used }
    }

    /// The number of each bin of a placement in slots, or 0 for a bin that is not used.
    fn choose_numbers(&self, placement: &Placement) -> Vec<u32> {
        // Bins of one size are alike unless they have pins, so each takes the lowest such number left.
        let mut alike: BTreeMap<Size, Vec<u32>> = BTreeMap::new();
        for slot in self.slots.iter().rev().polled().filter(|slot| slot.pinned.is_none()) {
            alike.entry(slot.size).or_default().push(slot.number);
        }
        let mut further =
            (1..).filter(|number| self.slots.binary_search_by_key(number, |slot| slot.number).is_err());

        let mut numbers = filled(0, placement.bin_count);
        for &bin in placement.bins.iter().polled() {
            if numbers[bin] == 0 {
                let number = match self.slots.get(bin.index()) {
                    Some(slot) if slot.pinned.is_some() => Some(slot.number),
                    Some(slot) => alike.get_mut(&slot.size).and_then(Vec::pop),
                    None => further.next(),
                };
                numbers[bin] = number.expect("there is a number for every slot");
            }
        }
        numbers
    }
}
