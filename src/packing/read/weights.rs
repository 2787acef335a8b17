//! Decides which rows are leaves, checks their weights, and turns those into whole units.

use sbp_core::decimal::{Decimal, Round, Unit};
use sbp_core::interrupt::{Polled, filled};
use sbp_core::{MAX_TOTAL_WEIGHT, RowId, Weight};

use super::Keys;
use super::numbers::{Flaw, Numbers, refuse_flaws};
use crate::packing::resolve::{InnerWeights, Request};
use crate::packing::wording::{counted, some_of};
use crate::pg::{Failure, Kind};

pub struct Weights {
    /// `None` if every leaf weighs 1.
    numbers: Option<Numbers>,
    is_leaf: Vec<bool>,
    pub scale: Scale,
}

/// Turns the weight of one row into whole units.
#[derive(Clone, Copy)]
pub struct Scale {
    pub unit: Unit,
    /// The largest, if known.
    pub capacity: Option<Decimal>,
}

impl Scale {
    #[inline]
    pub fn weigh(&self, number: Decimal) -> Weight {
        if self.unit == (Unit { exponent: number.exponent, exact: true }) {
            number.digits as Weight
        } else {
            self.rescaled(number)
        }
    }

    #[inline(never)]
    fn rescaled(&self, number: Decimal) -> Weight {
        let weight = self.unit.count(number, Round::Up);
        // Rounding must not push a leaf that fits past the capacity. It then fills a bin alone.
        let fits =
            self.capacity.filter(|capacity| !self.unit.exact && number <= capacity.shortened(Round::Up));
        fits.map_or(weight, |capacity| weight.min(self.unit.count(capacity, Round::Down).max(1)))
    }
}

impl Weights {
    /// `keys` and `numbers` are those of the leaves' table, whose rows come first in `parents`.
    pub fn new(request: &Request, keys: &Keys, numbers: Option<Numbers>, parents: &[RowId]) -> Self {
        let mut is_leaf = filled(true, keys.len());
        for parent in parents.iter().polled().filter(|parent| parent.index() < keys.len()) {
            is_leaf[*parent] = false;
        }
        let mut weights =
            Self { numbers, is_leaf, scale: Scale { unit: Unit::ONE, capacity: request.supply.largest() } };
        weights.settle_inner_rows(request, keys);
        weights.check(request, keys);
        if let Some(numbers) = weights.numbers.as_ref().filter(|numbers| numbers.kind != Kind::Integer) {
            let of_leaves =
                (0..keys.len()).filter(|&row| weights.is_leaf[row]).filter_map(|row| numbers.get(row).ok());
            let unit = Unit::fitting(of_leaves, MAX_TOTAL_WEIGHT);
            weights.scale.unit = Unit { exact: unit.exact && !numbers.rounded, ..unit };
        }
        weights
    }

    /// The weight of a row that is a leaf.
    #[inline]
    pub fn of(&self, row: RowId) -> Option<Weight> {
        self.is_leaf.get(row.index()).filter(|is_leaf| **is_leaf)?;
        Some(self.scale.weigh(self.number(row.index()).unwrap_or_default()))
    }

    #[inline]
    fn number(&self, row: usize) -> Result<Decimal, Flaw> {
        self.numbers.as_ref().map_or(Ok(Decimal::ONE), |numbers| numbers.get(row))
    }

    fn settle_inner_rows(&mut self, request: &Request, keys: &Keys) {
        if request.options.inner_weights == InnerWeights::Place {
            for row in (0..keys.len()).polled() {
                self.is_leaf[row] |= self.number(row) != Err(Flaw::Null);
            }
        } else if let Some(numbers) = &self.numbers {
            let weighs =
                |row| numbers.get(row).map_or_else(|flaw| flaw != Flaw::Null, |number| number.digits > 0);
            let ignored = || (0..keys.len()).polled().filter(|&row| !self.is_leaf[row] && weighs(row));
            if let count @ 1.. = ignored().count() {
                Failure::remark(format!(
                    "ignoring the weight of {} with children",
                    counted(count, "row", "rows")
                ))
                .detail(format!("Rows: {}.", some_of(ignored(), |row| keys.show(row))))
                .hint("Set option \"inner_weights\" to \"place\" to pack them as leaves under themselves.")
                .notice();
            }
        }
    }

    fn check(&self, request: &Request, keys: &Keys) {
        let flawed =
            || (0..keys.len()).polled().filter(|&row| self.is_leaf[row] && self.number(row).is_err());
        if let count @ 1.. = flawed().count() {
            refuse_flaws(
                &request.leaves().name,
                "weights",
                flawed,
                |row| self.number(row),
                |row| keys.show(row),
            );
            Failure::remark(format!(
                "placing {} with a null weight at weight 0",
                counted(count, "leaf", "leaves")
            ))
            .detail(format!("Leaves: {}.", some_of(flawed(), |row| keys.show(row))))
            .notice();
        }
    }
}
