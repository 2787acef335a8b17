//! Whether the bins have room enough, by counting.

use super::slots::Slots;
use crate::interrupt::{Polled, sort_by_key};
use crate::units::Units;
use crate::{Bins, Error, Problem, Size, Weight};

/// Refuses more bins than can be filled, and more weight than they hold.
pub fn check_supply(units: &Units, problem: &Problem) -> Result<(), Error> {
    let bins = &problem.bins;
    let possible = units.tree.leaf_count() - units.pins.len() + units.pinned_bins().len();
    let held = match *bins {
        Bins::Open(_) => return Ok(()),
        Bins::Exactly(count, _) if count as usize > possible => {
            return Err(Error::TooManyBins { possible, bins: count as usize });
        }
        Bins::Exactly(count, size) => u128::from(count) * u128::from(size.capacity),
        Bins::Listed(ref sizes) => sizes.iter().map(|size| u128::from(size.capacity)).sum(),
    };

    let capacity = bins.largest().capacity;
    let weight: Weight = units.tree.weights().iter().polled().filter(|&&weight| weight <= capacity).sum();
    let excess = u128::from(weight).saturating_sub(held);
    if excess > units.allowance.into() {
        return Err(Error::TooHeavy { excess: excess as Weight });
    }
    Ok(())
}

/// The bins as asked, then with limits ever closer to their capacities, for a fixed set that is too full.
pub fn relaxations(units: &Units, bins: &Bins) -> Vec<Bins> {
    // The way from each limit to its capacity is divided into this many steps.
    const STEPS: u64 = 32;
    let raised = |step: u64| {
        let raise = |size: Size| {
            (u128::from(size.capacity - size.limit) * u128::from(step) / u128::from(STEPS)) as Weight
        };
        bins.resized(|size| Size { limit: size.limit + raise(size), ..size })
    };
    if bins.count().is_none() || raised(STEPS) == *bins {
        return vec![bins.clone()];
    }

    let first = (0..STEPS).find(|&step| could_hold(units, &raised(step))).unwrap_or(STEPS);
    let mut ladder: Vec<_> = [0, 1, 4, 12, STEPS].map(|more| raised(STEPS.min(first + more))).into();
    ladder.dedup();
    ladder
}

/// Whether the limits add up to the weight, once each loner has taken a bin, and the smallest at that.
fn could_hold(units: &Units, bins: &Bins) -> bool {
    let slots = Slots::new(units, bins);
    let (loners, weight) = slots.loners_and_rest(units);
    let mut limits: Vec<_> = slots.slots.iter().polled().map(|slot| slot.size.limit).collect();
    sort_by_key(&mut limits, |&limit| limit);
    limits.into_iter().skip(loners).map(u128::from).sum::<u128>() >= weight.into()
}
