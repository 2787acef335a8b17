//! Gives every empty bin something, as cheaply as cutting the other bins allows.
//!
//! Cutting a bin's units, taken from left to right, costs the path to the common ancestor of the two
//! beside the cut, whatever other cuts are made. So the cheapest cuts are the best set of cuts.

use crate::interrupt::{Polled, filled, sort_by_key};
use crate::units::Units;
use crate::{BinId, Cost, LeafId, Path, Placement};

/// A place where a bin can be cut. The cheapest sorts first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Cut {
    cost: Cost,
    /// The first unit after the cut.
    unit: LeafId,
}

/// Cuts the bins in use until none is empty. There must be at least as many units that can be told apart as
/// bins, and the empty bins must have no pins.
pub fn fill_empty_bins(units: &Units, placement: &mut Placement) {
    let sizes = placement.sizes();
    let empty: Vec<_> =
        (0..placement.bin_count).polled().filter(|&bin| sizes[bin] == 0).map(BinId::new).collect();
    if empty.is_empty() {
        return;
    }

    // For each unit, the empty bin that starts at it, if any.
    let mut opens = filled(BinId::NONE, units.tree.leaf_count());
    let cuts = possible_cuts(units, placement);
    for (cut, &bin) in cheapest(&cuts, empty.len()).zip(&empty).polled() {
        opens[cut.unit] = bin;
    }

    // For each bin, where its units go since its latest cut.
    let mut current: Vec<_> = (0..placement.bin_count).map(BinId::new).collect();
    for unit in free_units(units) {
        let bin = placement.bins[unit];
        if opens[unit].is_some() {
            current[bin] = opens[unit];
        }
        placement.bins[unit] = current[bin];
    }
}

/// The units without a pin, from left to right.
fn free_units(units: &Units) -> impl Iterator<Item = LeafId> {
    units.tree.leaf_ids().filter(|&unit| units.pin(unit).is_none())
}

/// Every cut that leaves something on both sides, cheapest first.
fn possible_cuts(units: &Units, placement: &Placement) -> Vec<Cut> {
    let tree = &*units.tree;
    let mut has_pins = filled(false, placement.bin_count);
    for &(unit, _) in &units.pins {
        has_pins[placement.bins[unit]] = true;
    }

    let mut previous = filled(LeafId::NONE, placement.bin_count);
    let mut path = Path::new(tree);
    let mut cuts = Vec::new();
    for unit in free_units(units) {
        let bin = placement.bins[unit];
        if previous[bin].is_some() {
            cuts.push(Cut { cost: tree.path_cost(path.meet(unit, previous[bin])), unit });
        } else if has_pins[bin] {
            // Pinned units stay where they are, so their bin can be cut before its first free unit too.
            cuts.push(Cut { cost: tree.path_cost(tree.leaf_parents()[unit]), unit });
        }
        previous[bin] = unit;
    }
    sort_by_key(&mut cuts, |&cut| cut);
    cuts
}

/// The `count` cheapest of the sorted cuts. Of the cuts that tie for the last places, it takes evenly spaced
/// ones, for bins of like sizes.
fn cheapest(cuts: &[Cut], count: usize) -> impl Iterator<Item = Cut> {
    let dearest = cuts[count - 1].cost;
    let cheaper = cuts.partition_point(|cut| cut.cost < dearest);
    let tied = cuts.partition_point(|cut| cut.cost <= dearest) - cheaper;
    let wanted = count - cheaper;
    let spaced = (1..=wanted).map(move |nth| cheaper + nth * (tied + 1) / (wanted + 1) - 1);
    (0..cheaper).chain(spaced).map(|at| cuts[at])
}
