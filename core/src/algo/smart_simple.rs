//! Smart-Simple: [`super::simple`] with the best size for the first bin. Equal weights only.
//!
//! Never worse than Simple. Linear time: a cut before leaf `i` belongs to the one shift `i mod k`,
//! where a bin holds `k` leaves, so one pass scores every shift.

use super::runs::runs;
use crate::interrupt::{Polled, filled};
use crate::{Cost, Error, LeafId, Placement, Tree, Weight};

/// What the cuts of one shift come to. Less is better, and the cost decides first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Score {
    cost: Cost,
    cuts: u32,
}

pub fn smart_simple(tree: &Tree, capacity: Weight) -> Result<Placement, Error> {
    let Some(&weight) = tree.weights().first() else { return Ok(Placement::default()) };
    if let Some(other) = tree.leaf_ids().find(|&leaf| tree.weights()[leaf] != weight) {
        return Err(Error::UnequalWeights(LeafId(0), other));
    }

    let per_bin =
        capacity.checked_div(weight).unwrap_or(Weight::MAX).clamp(1, tree.leaf_count() as u64) as usize;
    let mut scores = filled(Score::default(), per_bin);
    for leaf in tree.leaf_ids().skip(1) {
        let score = &mut scores[leaf.index() % per_bin];
        score.cost += tree.cut_cost(leaf);
        score.cuts += 1;
    }
    let shift = (0..per_bin).polled().min_by_key(|&shift| scores[shift]);
    Ok(runs(tree, |leaf| Some(leaf.index() % per_bin) == shift))
}
