//! `auto`: the best packing that the effort allows, under every rule, with a bound on the optimum.
//!
//! Never worse than `approx` or `range`, which it starts from. Up to [`exact::MOST_UNITS`] leaves
//! it is exact; beyond, each zone is searched until it meets its bound or its budget.

mod allot;
mod exact;
mod level;
mod numbering;
mod sets;
mod spread;
mod supply;
mod trade;
mod zones;

pub(crate) use supply::check_supply;

use crate::search::RUN_STEPS;
use crate::units::Units;
use crate::{Bins, Cost, Effort, Error, Placement, Problem, Size, Tree, check, dispersal};
use numbering::Slots;
use sets::Sets;
use zones::Zones;

/// How many steps of the search take as long as one trade.
const STEPS_PER_TRADE: u64 = 3;

pub struct Solution {
    pub placement: Placement,
    /// The number of each bin, ascending. They count from 1 in tree order, except where pins or
    /// different sizes fix them.
    pub numbers: Vec<u32>,
    /// No packing of the problem costs less, however uneven.
    pub lower_bound: Cost,
}

pub fn solve(tree: &Tree, problem: &Problem) -> Result<Solution, Error> {
    if tree.leaf_count() == 0 {
        return Ok(Solution { placement: Placement::default(), numbers: Vec::new(), lower_bound: 0 });
    }
    let units = Units::new(tree, problem)?;
    check_supply(&units, problem)?;
    let mut solution = Err(Error::NotFound);
    for bins in supply::relaxations(&units, &problem.bins) {
        solution = solution.or_else(|_| attempt(&units, problem, &bins));
    }
    let solution = solution?;
    check::packing(&units, &problem.bins, &solution.placement, &solution.numbers)?;
    Ok(solution)
}

/// A bound on the optimum of a problem, for judging a placement that came from elsewhere.
pub fn lower_bound(tree: &Tree, problem: &Problem) -> Result<Cost, Error> {
    let units = Units::new(tree, problem)?;
    let bins = match problem.bins {
        Bins::Exactly(count, size) if count as usize > tree.leaf_count() => Bins::Open(size),
        _ => problem.bins.clone(),
    };
    let slots = Slots::new(&units, &with_allowance(&units, &bins), false);
    let exact = tiny(&units, &slots).and_then(|sets| exact::solve(&sets, 0));
    let bound = match exact {
        Some(optimum) => dispersal::total(&units.tree, &optimum),
        None => Zones::new(&units, &slots).lower_bound(),
    };
    Ok(bound + units.inner_cost)
}

/// The bins that proofs are about: they hold whatever would fit but for the rounding of its weights.
fn with_allowance(units: &Units, bins: &Bins) -> Bins {
    bins.resized(|size| Size {
        capacity: size.capacity + units.allowance,
        limit: size.limit + units.allowance,
    })
}

fn tiny<'a>(units: &'a Units, slots: &'a Slots) -> Option<Sets<'a>> {
    Sets::new(units, slots).filter(|sets| sets.count() <= exact::MOST_UNITS)
}

/// The lower bound, or the proof that there is no packing.
fn prove(units: &Units, slots: &Slots, zones: &Zones) -> Result<Cost, Error> {
    let (needed, bins) = (zones.fewest_bins(), slots.slots.len());
    if slots.more.is_none() && needed > bins {
        return Err(Error::TooFewBins { needed, bins });
    }
    let Some(sets) = tiny(units, slots) else { return Ok(zones.lower_bound()) };
    exact::solve(&sets, 0).map(|optimum| dispersal::total(&units.tree, &optimum)).ok_or(Error::NoPacking)
}

/// Packs to the limits of `bins`.
fn attempt(units: &Units, problem: &Problem, bins: &Bins) -> Result<Solution, Error> {
    let mut proven = None;
    if problem.rounded {
        let slots = Slots::new(units, &with_allowance(units, bins), false);
        proven = Some(prove(units, &slots, &Zones::new(units, &slots))?);
    }
    let slots = Slots::new(units, bins, problem.even);
    let zones = Zones::new(units, &slots);
    let lower_bound = proven.map_or_else(|| prove(units, &slots, &zones), Ok)?;
    let placement = match tiny(units, &slots) {
        Some(sets) => exact::solve(&sets, slots.floor),
        None => search(units, &slots, zones, budget(problem.effort, units.tree.leaf_count())),
    };
    let (Placement { bins, bin_count }, numbers) = slots.number(placement.ok_or(Error::NotFound)?);
    let placement = Placement { bins: units.expand(bins), bin_count };
    Ok(Solution { placement, numbers, lower_bound: lower_bound + units.inner_cost })
}

fn search(units: &Units, slots: &Slots, zones: Zones, budget: u64) -> Option<Placement> {
    if slots.more.is_none() && zones.fewest_bins() > slots.slots.len() {
        return None;
    }
    let sets = Sets::new(units, slots);
    let mut placement = zones.pack(budget).or_else(|| sets.as_ref().and_then(|_| zones.heap_up()))?;
    let bound = zones.lower_bound();
    drop(zones);
    if slots.none_empty {
        spread::fill_empty_bins(units, &mut placement);
    }
    if let Some(sets) = &sets {
        placement = trade::trade(units, sets, &placement, bound, budget / STEPS_PER_TRADE)?;
    }
    if slots.none_empty {
        level::level(units, slots, &mut placement);
        level::lift(units, slots, &mut placement);
    }
    Some(placement)
}

/// Steps of the search, of which a core does some 60 million a second. Small trees need fewer.
fn budget(effort: Effort, leaves: usize) -> u64 {
    let steps = match effort {
        Effort::Fast => 1_500_000,
        Effort::Normal => RUN_STEPS,
        Effort::Thorough => 260_000_000,
    };
    steps / 1000 * leaves.clamp(50, 1000) as u64
}
