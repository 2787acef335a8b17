//! The optimum of a tiny problem, by dynamic programming over subsets: O(bins × 3^units).

use super::numbering::Slots;
use crate::interrupt::Polled;
use crate::units::Units;
use crate::{BinId, Cost, LeafId, Path, Placement, Size, Weight};

pub const MOST_UNITS: usize = 11;

/// Cost, then bins used.
type Rank = (Cost, u32);

/// `None` if the problem is too large; `Some(None)` if it has no packing.
pub fn solve(units: &Units, slots: &Slots) -> Option<Option<Placement>> {
    let count = Some(units.tree.leaf_count()).filter(|&count| count <= MOST_UNITS)?;
    let sets = sets(units);
    let pinned_to =
        |bin| slots.pins.iter().filter(|pin| pin.1 == bin).fold(0, |set, pin| set | 1 << pin.0.index());
    let any_pinned = slots.pins.iter().fold(0, |set, pin| set | 1 << pin.0.index());

    // No packing uses more bins than there are units, so the largest are enough.
    let further = slots.more.iter().flat_map(|&size| std::iter::repeat_n(size, count));
    let mut bins: Vec<(BinId, Size)> =
        (0..).map(BinId).zip(slots.slots.iter().map(|slot| slot.size).chain(further)).collect();
    let bin_count = bins.len();
    bins.sort_by_key(|&(bin, size)| (pinned_to(bin) == 0, std::cmp::Reverse(size)));
    bins.truncate(count);

    let mut best: Vec<Option<Rank>> = vec![None; sets.len()];
    best[0] = Some((0, 0));
    let mut choices = Vec::new();
    for &(bin, size) in &bins {
        let pinned = pinned_to(bin);
        let allowed = |set: usize| {
            let (weight, cost) = sets[set]?;
            let alone =
                set.is_power_of_two() && weight > slots.largest.limit && slots.holds_alone(size, weight);
            let fits = (weight <= size.limit || alone) && set & any_pinned == pinned;
            (fits && !(set == 0 && slots.none_empty)).then_some(cost)
        };
        let costs: Vec<_> = (0..sets.len()).map(allowed).collect();
        let choose = |all: usize| {
            let subsets = std::iter::successors(Some(all), |&set| Some(set.checked_sub(1)? & all));
            let ranked = |set: usize| {
                let (cost, (before, used)) = (costs[set]?, best[all ^ set]?);
                Some(((before + cost, used + u32::from(set > 0)), set))
            };
            subsets.filter_map(ranked).min()
        };
        let chosen: Vec<_> = (0..sets.len()).polled().map(choose).collect();
        best = chosen.iter().map(|choice| choice.map(|(rank, _)| rank)).collect();
        choices.push(chosen);
    }

    let (mut left, mut placement) = (sets.len() - 1, Placement { bins: vec![BinId::NONE; count], bin_count });
    for (&(bin, _), chosen) in bins.iter().zip(&choices).rev() {
        let Some((_, set)) = chosen[left] else { return Some(None) };
        (0..count).filter(|unit| set >> unit & 1 == 1).for_each(|unit| placement.bins[unit] = bin);
        left ^= set;
    }
    Some((left == 0).then_some(placement))
}

/// The weight and the cost of each set of units as a bin, unless it mixes zones.
fn sets(units: &Units) -> Vec<Option<(Weight, Cost)>> {
    let tree = &*units.tree;
    let mut path = Path::new(tree);
    let mut sets = vec![Some((0, 0))];
    for unit in tree.leaf_ids() {
        let own = tree.path_cost(tree.leaf_parents()[unit]);
        for set in 0..sets.len() {
            let last = set.checked_ilog2().map_or(LeafId::NONE, LeafId);
            let added = own - tree.path_cost(path.meet(unit, last));
            let same_zone = !last.is_some() || units.zone(last) == units.zone(unit);
            sets.push(
                sets[set]
                    .filter(|_| same_zone)
                    .map(|(weight, cost)| (weight + tree.weights()[unit], cost + added)),
            );
        }
    }
    sets
}
