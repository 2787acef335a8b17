//! The steps of `auto`, from a problem to a checked solution.

use super::proof::{prove, with_allowance};
use super::sets::Sets;
use super::slots::Slots;
use super::zones::Zones;
use super::{exact, level, spread, supply, trade};
use crate::search::RUN_STEPS;
use crate::units::Units;
use crate::{Bins, Cost, Effort, Error, NumberedPlacement, Placement, Problem, Tree, check};

/// How many steps of the search take as long as one trade.
const STEPS_PER_TRADE: u64 = 3;

/// A packing, and how far from the optimum it can be.
pub struct Solution {
    pub placement: Placement,
    /// The number of each bin, ascending. They count from 1 in tree order, except where pins or
    /// different sizes fix them.
    pub numbers: Vec<u32>,
    /// A cost that no packing of the problem goes below, however uneven.
    pub lower_bound: Cost,
}

/// Packs a tree under all the rules of a problem. Where a fixed set of bins is too full for its limits, they
/// are raised step by step towards the capacities.
pub fn solve(tree: &Tree, problem: &Problem) -> Result<Solution, Error> {
    if tree.leaf_count() == 0 {
        return Ok(Solution { placement: Placement::default(), numbers: Vec::new(), lower_bound: 0 });
    }
    let units = Units::new(tree, problem)?;
    supply::check_supply(&units, problem)?;

    let mut last_error = Error::NotFound;
    for bins in supply::relaxations(&units, &problem.bins) {
        match attempt(&units, problem, &bins) {
            Ok(solution) => {
                check::packing(&units, &problem.bins, &solution.placement, &solution.numbers)?;
                return Ok(solution);
            }
            Err(error) => last_error = error,
        }
    }
    Err(last_error)
}

/// Packs to the limits of `bins`.
fn attempt(units: &Units, problem: &Problem, bins: &Bins) -> Result<Solution, Error> {
    let mut bound_with_allowance = None;
    if problem.rounded {
        let slots = Slots::new(units, &with_allowance(units, bins));
        bound_with_allowance = Some(prove(units, &slots, &Zones::new(units, &slots))?);
    }
    let mut slots = Slots::new(units, bins);
    if problem.even {
        slots.set_floor(units);
    }
    let zones = Zones::new(units, &slots);
    let lower_bound = match bound_with_allowance {
        Some(bound) => bound,
        None => prove(units, &slots, &zones)?,
    };

    let found = match exact::sets_if_tiny(units, &slots) {
        Some(sets) => exact::solve(&sets, slots.floor),
        None => search(units, &slots, zones, budget(problem.effort, units.tree.leaf_count())),
    };
    let NumberedPlacement { placement: of_units, numbers } = slots.number(found.ok_or(Error::NotFound)?);
    let placement = Placement { bins: units.expand(of_units.bins), bin_count: of_units.bin_count };
    Ok(Solution { placement, numbers, lower_bound: lower_bound + units.inner_cost })
}

/// A placement of the units in the slots, for a problem that is too large to solve exactly.
fn search(units: &Units, slots: &Slots, zones: Zones, budget: u64) -> Option<Placement> {
    if slots.more.is_none() && zones.fewest_bins() > slots.slots.len() {
        return None;
    }
    let sets = Sets::new(units, slots);
    let mut placement = match zones.pack(budget) {
        Some(placement) => placement,
        // Trading can start from overfull bins.
        None if sets.is_some() => zones.pile_up()?,
        None => return None,
    };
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

/// The steps that the search may take, of which a core does some 60 million a second. Small trees need fewer.
fn budget(effort: Effort, leaves: usize) -> u64 {
    let steps = match effort {
        Effort::Fast => 1_500_000,
        Effort::Normal => RUN_STEPS,
        Effort::Thorough => 260_000_000,
    };
    steps / 1000 * leaves.clamp(50, 1000) as u64
}
