//! Which bins there are: `capacity`, and the options `bins`, `imbalance`, `capacities` and `fill`.

use sbp_core::decimal::{Decimal, Round, Unit};
use sbp_core::rebalance::undrained;
use sbp_core::{Bins, MAX_TOTAL_WEIGHT, Size, Tree, Weight, bound};

use super::options::Options;
use crate::packing::phrases::clipped;
use crate::pg::Failure;

const USUAL_IMBALANCE: Decimal = Decimal { digits: 3, exponent: -2 };

/// The bins that may be used, in the unit of the weight column. `fill` is the share of a capacity that a
/// packing fills to.
pub enum Supply {
    /// As many bins of one capacity as are needed.
    Open { capacity: Decimal, fill: Decimal },
    /// A fixed number of bins of one capacity.
    Exactly { count: u32, capacity: Decimal, fill: Decimal },
    /// A fixed number of bins, whose capacity follows from the total weight.
    Even { count: u32, imbalance: Decimal },
    /// One bin for each capacity.
    Listed { capacities: Vec<Decimal>, fill: Decimal },
}

impl Supply {
    /// Reads the `capacity` argument and the options about bins, and refuses those that clash.
    pub fn new(capacity: Option<&str>, options: &Options) -> Self {
        let capacity = capacity.map(positive_capacity);
        let count = options.bins.map(|count| count.number);
        let imbalance = options.imbalance.map(|share| share.number);
        let fill = options.fill.map_or(Decimal::ONE, |fill| fill.number);
        let capacities = match &options.capacities[..] {
            [] => None,
            listed => Some(listed.iter().map(|capacity| capacity.number).collect()),
        };

        match (capacity, count, capacities) {
            (None, None, None) => refuse(
                "capacity must not be null",
                "Give the most weight that one bin may hold, or set option \"bins\" or \"capacities\".",
            ),
            (None, Some(_), None) if options.fill.is_some() => {
                refuse("option \"fill\" needs a capacity", "Pass a capacity, or use option \"imbalance\".")
            }
            (None, Some(count), None) => {
                Self::Even { count, imbalance: imbalance.unwrap_or(USUAL_IMBALANCE) }
            }
            _ if imbalance.is_some() => refuse(
                "option \"imbalance\" applies only to option \"bins\" without a capacity",
                "Leave it out, or set \"bins\" and pass NULL as the capacity.",
            ),
            (Some(capacity), None, None) => Self::Open { capacity, fill },
            (Some(capacity), Some(count), None) => Self::Exactly { count, capacity, fill },
            (None, None, Some(capacities)) => Self::Listed { capacities, fill },
            (_, _, Some(_)) => refuse(
                "option \"capacities\" cannot be combined with a capacity or with option \"bins\"",
                "It gives both the number of bins and their sizes. Pass NULL as the capacity.",
            ),
        }
    }

    /// The largest capacity, if it does not depend on the data.
    pub fn largest(&self) -> Option<Decimal> {
        match self {
            Self::Open { capacity, .. } | Self::Exactly { capacity, .. } => Some(*capacity),
            Self::Listed { capacities, .. } => capacities.iter().copied().max(),
            Self::Even { .. } => None,
        }
    }

    /// The size in whole units of a bin with this capacity.
    pub fn size(&self, capacity: Decimal, unit: Unit) -> Size {
        let units = |number| unit.count(number, Round::Down).min(MAX_TOTAL_WEIGHT);
        let fill = match *self {
            Self::Open { fill, .. } | Self::Exactly { fill, .. } | Self::Listed { fill, .. } => fill,
            Self::Even { .. } => Decimal::ONE,
        };
        Size { capacity: units(capacity), limit: units(capacity.times(fill)) }
    }

    /// The bins in whole units, rounded so that none can be overfilled.
    ///
    /// `step` is what every leaf's weight is a multiple of, if the tree's own leaves do not show that.
    pub fn bins(&self, unit: Unit, tree: &Tree, step: Option<Weight>, drain: &[u32]) -> Bins {
        match *self {
            Self::Open { capacity, .. } => Bins::Open(self.size(capacity, unit)),
            Self::Exactly { count, capacity, .. } => Bins::Exactly(count, self.size(capacity, unit)),
            Self::Listed { ref capacities, .. } => {
                Bins::Listed(capacities.iter().map(|&each| self.size(each, unit)).collect())
            }
            Self::Even { count, imbalance } => {
                let sharing = undrained(count, drain).max(1);
                Bins::Exactly(count, Size::full(even_capacity(tree, sharing, imbalance, step)))
            }
        }
    }
}

/// The capacity with which `sharing` bins hold the tree, if each may exceed the mean by `imbalance`.
fn even_capacity(tree: &Tree, sharing: u32, imbalance: Decimal, step: Option<Weight>) -> Weight {
    let total = tree.total_weight();
    let allowance = Decimal::integer(total).times(imbalance).in_units(0, Round::Down);
    let most = (allowance.saturating_add(total.into()) / u128::from(sharing)).min(MAX_TOTAL_WEIGHT.into());

    // Loads come in steps, so some bin holds the mean rounded up to one.
    let step = step.unwrap_or_else(|| bound::common_divisor(tree, total));
    let least = total.div_ceil(sharing.into()).next_multiple_of(step);
    least.max(most as Weight)
}

fn refuse(message: &str, hint: &str) -> ! {
    Failure::invalid(message).hint(hint).raise()
}

fn positive_capacity(text: &str) -> Decimal {
    Decimal::parse_positive(text).unwrap_or_else(|| {
        Failure::invalid("capacity must be a positive, finite number")
            .detail(format!("It is {}.", clipped(text)))
            .hint("Give the most weight that one bin may hold, in the unit of the weight column.")
            .raise()
    })
}
