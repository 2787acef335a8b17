//! Gives every empty bin something, as cheaply as cutting the other bins allows.
//!
//! Cutting a bin's units, taken from left to right, costs the path to the common ancestor of the two
//! beside the cut, whatever other cuts are made. So the cheapest cuts are the best set of cuts.

use crate::interrupt::{Polled, filled, sort_by_key};
use crate::units::Units;
use crate::{BinId, LeafId, Path, Placement};

/// There are at least as many units that can be told apart as bins, and the empty bins have no pins.
pub fn fill_empty_bins(units: &Units, placement: &mut Placement) {
    let tree = &*units.tree;
    let sizes = placement.sizes();
    let empty: Vec<_> =
        (0..placement.bin_count).polled().filter(|&bin| sizes[bin] == 0).map(BinId::new).collect();
    if empty.is_empty() {
        return;
    }

    // Pinned units stay where they are, so in their bin a run begins at its first free unit too.
    let mut previous = filled(LeafId::NONE, placement.bin_count);
    let mut has_pins = filled(false, placement.bin_count);
    units.pins.iter().for_each(|pin| has_pins[placement.bins[pin.0]] = true);
    let (mut path, mut cuts) = (Path::new(tree), Vec::new());
    for unit in tree.leaf_ids().filter(|&unit| units.pin(unit).is_none()) {
        let (bin, parent) = (placement.bins[unit], tree.leaf_parents()[unit]);
        match std::mem::replace(&mut previous[bin], unit) {
            LeafId::NONE if has_pins[bin] => cuts.push((tree.path_cost(parent), unit)),
            LeafId::NONE => {}
            earlier => cuts.push((tree.path_cost(path.meet(unit, earlier)), unit)),
        }
    }
    sort_by_key(&mut cuts, |&cut| cut);

    // Of the cuts that tie for the last places, take evenly spaced ones, for bins of like sizes.
    let dearest = cuts[empty.len() - 1].0;
    let cheaper = cuts.partition_point(|cut| cut.0 < dearest);
    let (tied, wanted) = (cuts.partition_point(|cut| cut.0 <= dearest) - cheaper, empty.len() - cheaper);
    let spaced = (1..=wanted).map(|nth| cheaper + nth * (tied + 1) / (wanted + 1) - 1);
    let mut opens = filled(BinId::NONE, tree.leaf_count());
    (0..cheaper).chain(spaced).zip(empty).polled().for_each(|(at, bin)| opens[cuts[at].1] = bin);

    let mut current: Vec<_> = (0..placement.bin_count).map(BinId::new).collect();
    for unit in tree.leaf_ids().filter(|&unit| units.pin(unit).is_none()) {
        let bin = placement.bins[unit];
        if opens[unit].is_some() {
            current[bin] = opens[unit];
        }
        placement.bins[unit] = current[bin];
    }
}
