//! A small problem as bit sets of units, in which any set can be judged as the contents of any bin.

use std::ops::Add;

use super::slots::Slots;
use crate::units::Units;
use crate::{BinId, Cost, LeafId, Path, Placement, Size, Weight};

/// A set of units, with one bit for each.
pub type Set = u128;

/// How good a bin is, or a sum of bins. Less is better, and earlier fields decide.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Merit {
    /// The weight above the limit.
    pub excess: Weight,
    /// What is lacking to reach the floor.
    pub shortfall: Weight,
    pub cost: Cost,
    /// Where every bin must be used, the square of the load, whose sum is least for even loads.
    /// Otherwise 1 for a bin in use.
    pub tie: u128,
}

impl Add for Merit {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            excess: self.excess + other.excess,
            shortfall: self.shortfall + other.shortfall,
            cost: self.cost + other.cost,
            tie: self.tie + other.tie,
        }
    }
}

/// The tables from which any set of units is judged.
pub struct Sets<'a> {
    pub slots: &'a Slots,
    pub weights: &'a [Weight],
    /// At `earlier * count + unit`, what the unit adds to a bin whose last unit is `earlier`, or to an
    /// empty one if that is the unit itself.
    added: Vec<Cost>,
    /// For each unit, the units that it may share a bin with.
    pub companions: Vec<Set>,
    /// The units that must stay where they are.
    pub pinned: Set,
}

/// The members of a set, from left to right.
pub fn members(set: Set) -> impl Iterator<Item = usize> {
    let rests = std::iter::successors(Some(set), |&rest| Some(rest & rest.wrapping_sub(1)));
    rests.take_while(|&rest| rest != 0).map(|rest| rest.trailing_zeros() as usize)
}

pub fn set_of(units: impl Iterator<Item = usize>) -> Set {
    units.fold(0, |set, unit| set | 1 << unit)
}

impl<'a> Sets<'a> {
    /// Makes the tables, unless the units are too many for a [`Set`].
    pub fn new(units: &'a Units, slots: &'a Slots) -> Option<Self> {
        let tree = &*units.tree;
        let count = tree.leaf_count();
        if count > Set::BITS as usize {
            return None;
        }

        let mut path = Path::new(tree);
        let mut added = vec![0; count * count];
        for unit in tree.leaf_ids() {
            for earlier in (0..=unit.index()).map(LeafId::new) {
                let shared = path.meet(unit, if earlier == unit { LeafId::NONE } else { earlier });
                added[earlier.index() * count + unit.index()] =
                    tree.path_cost(tree.leaf_parents()[unit]) - tree.path_cost(shared);
            }
        }

        let may_share = |a: LeafId, b: LeafId| {
            a == b
                || (units.zone(a) == units.zone(b) && !slots.is_loner(units, a) && !slots.is_loner(units, b))
        };
        let companions = |a| set_of(tree.leaf_ids().filter(|&b| may_share(a, b)).map(LeafId::index));
        Some(Self {
            companions: tree.leaf_ids().map(companions).collect(),
            pinned: set_of(slots.pins.iter().map(|pin| pin.leaf.index())),
            weights: tree.weights(),
            slots,
            added,
        })
    }

    /// The number of units.
    pub fn count(&self) -> usize {
        self.weights.len()
    }

    /// The units that are pinned to a bin.
    pub fn pinned_to(&self, bin: BinId) -> Set {
        set_of(self.slots.pins.iter().filter(|pin| pin.bin == bin).map(|pin| pin.leaf.index()))
    }

    /// The merit of a bin that holds this set, or `None` if no bin may hold it, whatever its size.
    pub fn judge(&self, set: Set, size: Size, floor: Weight) -> Option<Merit> {
        let Some(mut earlier) = members(set).next() else {
            return if self.slots.none_empty { None } else { Some(Merit::default()) };
        };
        if set & !self.companions[earlier] != 0 {
            return None;
        }

        let mut weight = 0;
        let mut cost = 0;
        for unit in members(set) {
            weight += self.weights[unit];
            cost += self.added[earlier * self.count() + unit];
            earlier = unit;
        }
        let is_lone_unit = set.is_power_of_two()
            && weight > self.slots.largest.limit
            && self.slots.holds_alone(size, weight);
        Some(Merit {
            excess: if is_lone_unit { 0 } else { weight.saturating_sub(size.limit) },
            shortfall: floor.saturating_sub(weight),
            cost,
            tie: if self.slots.none_empty { u128::from(weight) * u128::from(weight) } else { 1 },
        })
    }

    /// The placement in which each of these bins holds its set.
    pub fn placement(&self, contents: impl Iterator<Item = (BinId, Set)>) -> Placement {
        let mut bins = vec![BinId::NONE; self.count()];
        for (bin, set) in contents {
            for unit in members(set) {
                bins[unit] = bin;
            }
        }
        let placement = Placement::new(bins);
        Placement { bin_count: placement.bin_count.max(self.slots.slots.len()), ..placement }
    }
}
