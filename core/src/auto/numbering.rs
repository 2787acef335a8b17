//! The bins as `auto` fills them, and the numbers that they end up with.

use std::collections::BTreeMap;

use crate::interrupt::{Polled, filled};
use crate::units::Units;
use crate::{BinId, Bins, LeafId, Placement, Size, Weight};

#[derive(Clone, Copy)]
pub struct Slot {
    pub size: Size,
    number: u32,
    /// Set if it has pins.
    pub zone: Option<u32>,
}

pub struct Slots {
    pub slots: Vec<Slot>,
    /// The size of further bins, if any may be opened.
    pub more: Option<Size>,
    pub none_empty: bool,
    /// Units and their slots, from left to right.
    pub pins: Vec<(LeafId, BinId)>,
    /// The largest capacity, and the largest limit that pins did not raise.
    pub largest: Size,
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
            let (size, pinned) = (bins.size(number).unwrap_or(largest), pinned.get(&number));
            Slot {
                size: Size { limit: size.limit.max(pinned.map_or(0, |pinned| pinned.weight)), ..size },
                number,
                zone: pinned.map(|pinned| pinned.zone),
            }
        };
        let slot_of = |number| BinId::new(numbers.partition_point(|&other| other < number));
        Self {
            slots: numbers.iter().polled().map(slot).collect(),
            more: bins.count().is_none().then_some(largest),
            none_empty: matches!(bins, Bins::Exactly(..)),
            pins: units.pins.iter().map(|&(unit, number)| (unit, slot_of(number))).collect(),
            largest,
        }
    }

    pub fn pin(&self, unit: LeafId) -> Option<BinId> {
        self.pins.binary_search_by_key(&unit, |pin| pin.0).ok().map(|at| self.pins[at].1)
    }

    /// Whether a unit that is too heavy to share a bin may have this one.
    pub fn holds_alone(&self, size: Size, weight: Weight) -> bool {
        weight <= size.capacity || weight > self.largest.capacity
    }

    /// From a placement in slots to one whose bins ascend by number, and those numbers.
    pub fn number(&self, mut placement: Placement) -> (Placement, Vec<u32>) {
        // Bins of one size are alike unless they have pins, so each takes the lowest such number left.
        let mut alike: BTreeMap<Size, Vec<u32>> = BTreeMap::new();
        for slot in self.slots.iter().rev().polled().filter(|slot| slot.zone.is_none()) {
            alike.entry(slot.size).or_default().push(slot.number);
        }
        let mut further =
            (1..).filter(|number| self.slots.binary_search_by_key(number, |slot| slot.number).is_err());
        let mut numbers = filled(0, placement.bin_count);
        for &bin in placement.bins.iter().polled() {
            if numbers[bin] == 0 {
                let number = match self.slots.get(bin.index()) {
                    Some(slot) if slot.zone.is_some() => Some(slot.number),
                    Some(slot) => alike.get_mut(&slot.size).and_then(Vec::pop),
                    None => further.next(),
                };
                numbers[bin] = number.expect("there is a number for every slot");
            }
        }
        let mut used: Vec<u32> = numbers.iter().polled().copied().filter(|&number| number > 0).collect();
        crate::interrupt::sort_by_key(&mut used, |&number| number);
        numbers
            .iter_mut()
            .polled()
            .for_each(|number| *number = used.partition_point(|other| other < number) as u32);
        placement.bins.iter_mut().polled().for_each(|bin| *bin = BinId(numbers[*bin]));
        (Placement { bins: placement.bins, bin_count: used.len() }, used)
    }
}
