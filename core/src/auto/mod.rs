//! `auto`: the best packing that the effort allows, under every rule, with a bound on the optimum.
//!
//! Never worse than `approx` or `range`, which it starts from. Up to [`exact::MOST_UNITS`] leaves
//! it is exact; beyond, each zone is searched until it meets its bound or its budget.

mod exact;
mod numbering;
mod spread;
mod zones;

use crate::units::Units;
use crate::{Bins, Cost, Error, Placement, Problem, Size, Tree, Weight, dispersal};
use numbering::Slots;
use zones::Zones;

pub struct Solution {
    pub placement: Placement,
    /// The number of each bin, ascending. They count from 1 in tree order, except where pins or
    /// different sizes fix them.
    pub numbers: Vec<u32>,
    /// No packing of the problem costs less.
    pub lower_bound: Cost,
}

pub fn solve(tree: &Tree, problem: &Problem) -> Result<Solution, Error> {
    if tree.leaf_count() == 0 {
        return Ok(Solution { placement: Placement::default(), numbers: Vec::new(), lower_bound: 0 });
    }
    let units = Units::new(tree, problem)?;
    check_supply(&units, problem)?;
    let mut failure = Error::NotFound;
    for bins in relaxations(&problem.bins, tree.total_weight()) {
        match attempt(&units, problem, &bins) {
            Ok(solution) => return Ok(solution),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// A bound on the optimum of a problem, for judging a placement that came from elsewhere.
pub fn lower_bound(tree: &Tree, problem: &Problem) -> Result<Cost, Error> {
    let units = Units::new(tree, problem)?;
    let slots = match problem.bins {
        Bins::Exactly(count, size) if count as usize > tree.leaf_count() => {
            Slots::new(&units, &Bins::Open(size))
        }
        _ => Slots::new(&units, &problem.bins),
    };
    let exact = exact::solve(&units, &slots).filter(|_| !problem.rounded).flatten();
    let bound = match exact {
        Some(optimum) => dispersal::total(&units.tree, &optimum),
        None => Zones::new(&units, &slots, problem).lower_bound(),
    };
    Ok(bound + units.inner_cost)
}

/// Packs to the limits of `bins`.
fn attempt(units: &Units, problem: &Problem, bins: &Bins) -> Result<Solution, Error> {
    let slots = Slots::new(units, bins);
    let zones = Zones::new(units, &slots, problem);
    let mut lower_bound = zones.lower_bound();
    if let Some(count) = bins.count().map(|count| count as usize).filter(|&count| count < zones.fewest_bins())
    {
        return Err(Error::TooFewBins { needed: zones.fewest_bins(), bins: count });
    }
    let mut placement = match exact::solve(units, &slots) {
        Some(optimum) if problem.rounded => optimum.ok_or(Error::NotFound)?,
        Some(optimum) => {
            let optimum = optimum.ok_or(Error::NoPacking)?;
            lower_bound = dispersal::total(&units.tree, &optimum);
            optimum
        }
        None => zones.pack().ok_or(Error::NotFound)?,
    };
    drop(zones);
    if let Bins::Exactly(..) = bins {
        spread::fill_empty_bins(units, &mut placement);
    }
    let (Placement { bins, bin_count }, numbers) = slots.number(placement);
    let placement = Placement { bins: units.expand(bins), bin_count };
    Ok(Solution { placement, numbers, lower_bound: lower_bound + units.inner_cost })
}

/// What can be refused by counting.
pub(crate) fn check_supply(units: &Units, problem: &Problem) -> Result<(), Error> {
    let bins = &problem.bins;
    let possible = units.tree.leaf_count() - units.pins.len() + units.pinned_bins().len();
    if let Bins::Exactly(count, _) = *bins
        && count as usize > possible
    {
        return Err(Error::TooManyBins { possible, bins: count as usize });
    }
    let capacity = bins.largest().capacity;
    let weight: Weight =
        units.tree.leaf_ids().map(|unit| units.tree.weights()[unit]).filter(|&w| w <= capacity).sum();
    match u128::from(weight).saturating_sub(total(bins, |size| size.capacity)) {
        excess if excess <= problem.allowance(&units.tree).into() => Ok(()),
        excess => Err(Error::TooHeavy { excess: excess as Weight }),
    }
}

fn total(bins: &Bins, of: impl Fn(Size) -> Weight) -> u128 {
    match bins {
        Bins::Open(_) => u128::MAX,
        Bins::Exactly(count, size) => u128::from(*count) * u128::from(of(*size)),
        Bins::Listed(sizes) => sizes.iter().map(|&size| u128::from(of(size))).sum(),
    }
}

/// The bins as asked, then with limits ever closer to their capacities, for a fixed set that is too full.
fn relaxations(bins: &Bins, weight: Weight) -> Vec<Bins> {
    const STEPS: u64 = 32;
    let raised = |step: u64| {
        let raise = |size: Size| {
            (u128::from(size.capacity - size.limit) * u128::from(step) / u128::from(STEPS)) as Weight
        };
        bins.resized(|size| Size { limit: size.limit + raise(size), ..size })
    };
    let first =
        (0..STEPS).find(|&step| total(&raised(step), |size| size.limit) >= weight.into()).unwrap_or(0);
    let mut ladder: Vec<_> = [0, 1, 4, 12, STEPS].map(|more| raised(STEPS.min(first + more))).into();
    ladder.dedup();
    ladder
}
