//! A fresh packing into the bins that are not being drained.

use crate::{Bins, Error, Placement, Problem, Tree, auto};

/// A placement, and the true numbers of its bins.
pub type Target = (Placement, Vec<u32>);

pub struct Remaining {
    /// The problem with the drained bins taken out, and the others renumbered to close the gaps.
    pub problem: Problem,
    drain: Vec<u32>,
}

impl Remaining {
    pub fn new(problem: &Problem, drain: &[u32]) -> Result<Self, Error> {
        let mut drain: Vec<_> =
            drain.iter().copied().filter(|&bin| bin > 0 && problem.bins.size(bin).is_some()).collect();
        drain.sort_unstable();
        drain.dedup();
        let mut problem = problem.clone();
        for (subtree, bin) in &mut problem.rules.pins {
            match drain.binary_search(bin) {
                Err(drained_before) if problem.bins.size(*bin).is_some() => *bin -= drained_before as u32,
                _ => return Err(Error::NoSuchBin { bin: *bin, subtree: *subtree }),
            }
        }
        match &mut problem.bins {
            Bins::Open(_) => {}
            Bins::Exactly(count, _) => *count -= drain.len() as u32,
            Bins::Listed(sizes) => {
                *sizes = sizes
                    .iter()
                    .zip(1..)
                    .filter(|(_, bin)| drain.binary_search(bin).is_err())
                    .map(|(size, _)| *size)
                    .collect();
            }
        }
        if problem.bins.count() == Some(0) {
            return Err(Error::TooFewBins { needed: 1, bins: 0 });
        }
        Ok(Self { problem, drain })
    }

    pub fn pack(&self, tree: &Tree) -> Result<Target, Error> {
        let auto::Solution { placement, mut numbers, .. } = auto::solve(tree, &self.problem)?;
        let mut skipped = 0;
        for number in &mut numbers {
            while self.drain.get(skipped).is_some_and(|&drained| drained <= *number + skipped as u32) {
                skipped += 1;
            }
            *number += skipped as u32;
        }
        Ok((placement, numbers))
    }
}
