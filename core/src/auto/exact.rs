//! The optimum of a tiny problem, by dynamic programming over subsets: O(bins × 3^units).

use super::sets::{Merit, Set, Sets};
use super::slots::Slots;
use crate::interrupt::Polled;
use crate::units::Units;
use crate::{Placement, Weight};

/// The most units that a problem may have to be solved exactly.
pub const MOST_UNITS: usize = 11;

/// The best way to pack some units into the bins so far. Less is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Choice {
    /// The merit of all those bins together.
    merit: Merit,
    /// The set of units that the last of them gets.
    last_bin: usize,
}

/// The problem as sets, if it is small enough for [`solve`].
pub fn sets_if_tiny<'a>(units: &'a Units, slots: &'a Slots) -> Option<Sets<'a>> {
    Sets::new(units, slots).filter(|sets| sets.count() <= MOST_UNITS)
}

/// The best packing, or `None` if there is none. Reaching the floor counts before the cost.
pub fn solve(sets: &Sets, floor: Weight) -> Option<Placement> {
    assert!(sets.count() <= MOST_UNITS);
    let bins = sets.slots.enough_for(sets.count());
    let subset_count = 1usize << sets.count();

    // For each set of units, its best merit in the bins so far.
    let mut best: Vec<Option<Merit>> = vec![None; subset_count];
    best[0] = Some(Merit::default());
    let mut choices_by_bin = Vec::new();
    for &bin in &bins {
        let size = sets.slots.size(bin);
        let pinned = sets.pinned_to(bin);
        let merit_if_allowed = |set: Set| {
            sets.judge(set, size, floor).filter(|merit| merit.excess == 0 && set & sets.pinned == pinned)
        };
        let merits: Vec<_> = (0..subset_count as Set).map(merit_if_allowed).collect();
        let choose = |all: usize| {
            let choice = |set: usize| Some(Choice { merit: merits[set]? + best[all ^ set]?, last_bin: set });
            subsets(all).filter_map(choice).min()
        };
        let choices: Vec<_> = (0..subset_count).polled().map(choose).collect();
        best = choices.iter().map(|choice| choice.map(|choice| choice.merit)).collect();
        choices_by_bin.push(choices);
    }

    // Follow the choices back from the last bin.
    let mut left = subset_count - 1;
    let mut contents = Vec::new();
    for (&bin, choices) in bins.iter().zip(&choices_by_bin).rev() {
        let set = choices[left]?.last_bin;
        contents.push((bin, set as Set));
        left ^= set;
    }
    if left == 0 { Some(sets.placement(contents.into_iter())) } else { None }
}

/// Every subset of a bit set, from all of it down to the empty one.
fn subsets(all: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(all), move |&set| Some(set.checked_sub(1)? & all))
}
