//! The optimum of a tiny problem, by dynamic programming over subsets: O(bins × 3^units).

use super::sets::{Merit, Set, Sets};
use crate::interrupt::Polled;
use crate::{Placement, Weight};

pub const MOST_UNITS: usize = 11;

/// `None` if there is no packing. Reaching the floor counts before the cost.
pub fn solve(sets: &Sets, floor: Weight) -> Option<Placement> {
    assert!(sets.count() <= MOST_UNITS);
    let (bins, subset_count) = (sets.slots.enough_for(sets.count()), 1usize << sets.count());
    let mut best: Vec<Option<Merit>> = vec![None; subset_count];
    best[0] = Some(Merit::default());
    let mut choices = Vec::new();
    for &(bin, size) in &bins {
        let pinned = sets.pinned_to(bin);
        let allowed = |set: Set| {
            sets.judge(set, size, floor).filter(|merit| merit.excess == 0 && set & sets.pinned == pinned)
        };
        let merits: Vec<_> = (0..subset_count as Set).map(allowed).collect();
        let choose = |all: usize| {
            let subsets = std::iter::successors(Some(all), |&set| Some(set.checked_sub(1)? & all));
            subsets.filter_map(|set| Some((merits[set]? + best[all ^ set]?, set))).min()
        };
        let chosen: Vec<_> = (0..subset_count).polled().map(choose).collect();
        best = chosen.iter().map(|choice| choice.map(|(merit, _)| merit)).collect();
        choices.push(chosen);
    }

    let (mut left, mut contents) = (subset_count - 1, Vec::new());
    for (&(bin, _), chosen) in bins.iter().zip(&choices).rev() {
        let (_, set) = chosen[left]?;
        contents.push((bin, set as Set));
        left ^= set;
    }
    (left == 0).then(|| sets.placement(contents.into_iter()))
}
