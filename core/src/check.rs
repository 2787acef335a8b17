//! The one check that every packing and every plan passes on its way out of the core.
//!
//! It shares nothing with the algorithms but the meaning of the rules, so a fault in one of them is an
//! error, and never an overfull bin.

use crate::interrupt::{Polled, filled};
use crate::units::Units;
use crate::{BinId, Bins, Error, Placement, Promise, Weight};

fn require(holds: bool, promise: Promise, bin: u32) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Broken { promise, bin }) }
}

/// A leaf above every capacity may have any bin to itself.
fn fits(bins: &Bins, number: u32, load: Weight, leaves: u64) -> Result<(), Error> {
    let size = bins.size(number).ok_or(Error::Broken { promise: Promise::Bins, bin: number })?;
    require(
        load <= size.capacity || (leaves == 1 && load > bins.largest().capacity),
        Promise::Capacity,
        number,
    )
}

/// Checks a placement of the original tree's leaves, whose bins have these numbers.
pub fn packing(units: &Units, bins: &Bins, placement: &Placement, numbers: &[u32]) -> Result<(), Error> {
    let placed = placement.bins.iter().polled().filter(|bin| bin.index() < numbers.len()).count();
    require(placed == units.leaves.leaf_count(), Promise::Bins, 0)?;
    let (loads, sizes) = (placement.loads(units.leaves), placement.sizes());
    let mut used = 0;
    for bin in (0..placement.bin_count).polled().filter(|&bin| sizes[bin] > 0) {
        require(bin == 0 || numbers[bin - 1] < numbers[bin], Promise::Bins, numbers[bin])?;
        fits(bins, numbers[bin], loads[bin], sizes[bin])?;
        used += 1;
    }
    require(!matches!(*bins, Bins::Exactly(count, _) if count != used && placed > 0), Promise::Bins, 0)?;
    rules(units, &placement.bins, numbers)
}

fn rules(units: &Units, bins: &[BinId], numbers: &[u32]) -> Result<(), Error> {
    if units.tree.leaf_count() == bins.len() && units.pins.is_empty() && units.zone_tops.len() == 1 {
        return Ok(());
    }
    let mut zones = filled(None, numbers.len());
    for unit in units.tree.leaf_ids() {
        let (of_leaves, zone) = (&bins[units.leaves_of(unit)], units.zone(unit));
        let (bin, number) = (of_leaves[0], numbers[of_leaves[0]]);
        require(of_leaves.iter().polled().all(|&other| other == bin), Promise::KeepTogether, number)?;
        require(units.pin(unit).is_none_or(|pin| pin == number), Promise::Pin, number)?;
        require(*zones[bin].get_or_insert(zone) == zone, Promise::Isolate, number)?;
    }
    Ok(())
}
