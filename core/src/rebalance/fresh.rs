//! A fresh packing into the bins that are not being drained.

use crate::{Bins, Error, Placement, Problem, Tree, auto};

/// A fresh packing, which takes no account of where the leaves are.
pub struct Target {
    pub placement: Placement,
    /// The numbers of the placement's bins, as the caller knows them.
    pub numbers: Vec<u32>,
}

/// The problem that remains once the drained bins are gone.
pub struct Remaining {
    /// The problem with the drained bins taken out, and the others renumbered to close the gaps.
    pub problem: Problem,
    /// The numbers of the bins that were taken out, ascending.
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
                let kept = (1..).zip(sizes.iter()).filter(|(number, _)| drain.binary_search(number).is_err());
                *sizes = kept.map(|(_, &size)| size).collect();
            }
        }
        if problem.bins.count() == Some(0) {
            return Err(Error::TooFewBins { needed: 1, bins: 0 });
        }
        Ok(Self { problem, drain })
    }

    /// Packs the tree, and gives the bins back the numbers that they have among the drained ones.
    pub fn pack(&self, tree: &Tree) -> Result<Target, Error> {
        let auto::Solution { placement, mut numbers, .. } = auto::solve(tree, &self.problem)?;
        let mut skipped = 0;
        for number in &mut numbers {
            while self.drain.get(skipped).is_some_and(|&drained| drained <= *number + skipped as u32) {
                skipped += 1;
            }
            *number += skipped as u32;
        }
        Ok(Target { placement, numbers })
    }
}
