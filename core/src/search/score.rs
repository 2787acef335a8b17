//! What one bin adds to the objective. The cost separates by bin, so a few can be judged alone.

use super::parts::{PartId, Parts};
use crate::interrupt::poll;
use crate::{Cost, Weight};

#[derive(Clone, Copy, Debug, Default)]
pub struct Score {
    /// The bin's share of the dispersal.
    pub cost: Cost,
    /// How evenly it shares its nodes with other bins. Dispersal is flat almost everywhere; lowering
    /// this makes small shares smaller, until one vanishes and the dispersal drops.
    pub evenness: f64,
}

pub struct Scorer {
    /// See [`super::Task::prepaid`].
    prepaid: Cost,
    /// For each part, the children still to report, and their weight so far. Zero between calls.
    pending: Vec<(u32, Weight)>,
}

impl Scorer {
    pub fn new(prepaid: Cost) -> Self {
        Self { prepaid, pending: Vec::new() }
    }

    pub fn score(&mut self, parts: &mut Parts, pieces: &[PartId]) -> Score {
        self.pending.resize(parts.all.len(), (0, 0));
        for &piece in pieces {
            let mut part = parts.all[piece].parent;
            while let Some((waiting, _)) = self.pending.get_mut(part.index()) {
                *waiting += 1;
                part = if *waiting > 1 { PartId::NONE } else { parts.all[part].parent };
                parts.work += 2;
                poll();
            }
        }
        let (mut score, scale) = (Score::default(), 1.0 / parts.bin_size.max(1) as f64);
        for &piece in pieces {
            let (mut part, mut weight) = (parts.all[piece].parent, parts.all[piece].weight);
            score.cost += parts.all[piece].whole_cost;
            while let Some(pending) = self.pending.get_mut(part.index()) {
                *pending = (pending.0 - 1, pending.1 + weight);
                if pending.0 > 0 {
                    break;
                }
                weight = std::mem::take(&mut pending.1);
                let above = &parts.all[part];
                // Zero for a whole part, so that parts which were never opened need no term.
                let (x, w) = (weight as f64 * scale, above.weight.min(parts.bin_size) as f64 * scale);
                score.cost += above.cost;
                score.evenness += above.cost as f64 * x * (w - x);
                part = above.parent;
            }
        }
        Score { cost: score.cost.saturating_sub(self.prepaid), ..score }
    }
}
