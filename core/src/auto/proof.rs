//! What can be proved of a problem under its rules: a bound on its optimum, or that it has no packing.

use super::exact;
use super::slots::Slots;
use super::zones::Zones;
use crate::units::Units;
use crate::{Bins, Cost, Error, Problem, Size, Tree, dispersal};

/// A bound on the optimum of a problem, for judging a placement that came from elsewhere.
pub fn lower_bound(tree: &Tree, problem: &Problem) -> Result<Cost, Error> {
    let units = Units::new(tree, problem)?;
    let bins = match problem.bins {
        Bins::Exactly(count, size) if count as usize > tree.leaf_count() => Bins::Open(size),
        _ => problem.bins.clone(),
    };
    let slots = Slots::new(&units, &with_allowance(&units, &bins));
    let optimum = exact::sets_if_tiny(&units, &slots).and_then(|sets| exact::solve(&sets, 0));
    let bound = match optimum {
        Some(optimum) => dispersal::total(&units.tree, &optimum),
        None => Zones::new(&units, &slots).lower_bound(),
    };
    Ok(bound + units.inner_cost)
}

/// The bins that proofs are about: they hold whatever would fit but for the rounding of its weights.
pub fn with_allowance(units: &Units, bins: &Bins) -> Bins {
    bins.resized(|size| Size {
        capacity: size.capacity + units.allowance,
        limit: size.limit + units.allowance,
    })
}

/// A lower bound on the cost of the units' tree, or the proof that there is no packing.
pub fn prove(units: &Units, slots: &Slots, zones: &Zones) -> Result<Cost, Error> {
    let needed = zones.fewest_bins();
    let bins = slots.slots.len();
    if slots.more.is_none() && needed > bins {
        return Err(Error::TooFewBins { needed, bins });
    }
    let Some(sets) = exact::sets_if_tiny(units, slots) else { return Ok(zones.lower_bound()) };
    let optimum = exact::solve(&sets, 0).ok_or(Error::NoPacking)?;
    Ok(dispersal::total(&units.tree, &optimum))
}
