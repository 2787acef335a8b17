//! What one bin adds to the objective. The cost separates by bin, so a few can be judged alone.

use super::parts::{PartId, Parts};
use crate::interrupt::poll;
use crate::{Cost, Weight};

#[derive(Clone, Copy, Debug, Default)]
pub struct Score {
    /// The bin's share of the dispersal.
    pub cost: Cost,
    /// How evenly the bin shares its nodes with other bins. Dispersal is flat almost everywhere; lowering
    /// this makes small shares smaller, until one vanishes and the dispersal drops.
    pub evenness: f64,
}

/// What is known so far of one bin's share of a part.
#[derive(Clone, Copy, Default)]
struct Pending {
    /// How many of the part's children have yet to report their share.
    children: u32,
    /// The weight that the others have reported.
    weight: Weight,
}

/// Scores bins, in time that follows the number of parts above their pieces.
pub struct Scorer {
    /// See [`super::task::Task::prepaid`].
    prepaid: Cost,
    /// An entry for each part. All are zero between calls.
    pending: Vec<Pending>,
}

impl Scorer {
    pub fn new(prepaid: Cost) -> Self {
        Self { prepaid, pending: Vec::new() }
    }

    /// The score of a bin that holds these pieces.
    pub fn score(&mut self, parts: &mut Parts, pieces: &[PartId]) -> Score {
        self.count_children(parts, pieces);

        // Each piece reports its weight upwards. A part is scored when its last child has reported.
        let mut score = Score::default();
        let scale = 1.0 / parts.bin_size.max(1) as f64;
        for &piece in pieces {
            let mut part = parts.all[piece].parent;
            let mut weight = parts.all[piece].weight;
            score.cost += parts.all[piece].whole_cost;
            while let Some(pending) = self.pending.get_mut(part.index()) {
                pending.children -= 1;
                pending.weight += weight;
                if pending.children > 0 {
                    break;
                }
                weight = std::mem::take(&mut pending.weight);
                let above = &parts.all[part];
                let held = weight as f64 * scale;
                let most = above.weight.min(parts.bin_size) as f64 * scale;
                score.cost += above.cost;
                // The term is zero for a whole part, so parts that were never opened need none.
                score.evenness += above.cost as f64 * held * (most - held);
                part = above.parent;
            }
        }
        Score { cost: score.cost.saturating_sub(self.prepaid), ..score }
    }

    /// Counts, for each part above the pieces, its children that are or hold a piece.
    fn count_children(&mut self, parts: &mut Parts, pieces: &[PartId]) {
        self.pending.resize(parts.all.len(), Pending::default());
        for &piece in pieces {
            let mut part = parts.all[piece].parent;
            while let Some(pending) = self.pending.get_mut(part.index()) {
                pending.children += 1;
                parts.work += 2;
                poll();
                if pending.children > 1 {
                    break;
                }
                part = parts.all[part].parent;
            }
        }
    }
}
