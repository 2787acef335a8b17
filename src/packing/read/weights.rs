//! Decides which rows are leaves, checks their weights, and turns those into whole units.

use sbp_core::decimal::{Decimal, Round, Unit};
use sbp_core::interrupt::{Polled, filled};
use sbp_core::{MAX_TOTAL_WEIGHT, RowId, Weight};

use super::keys::Keys;
use super::numbers::{Flaw, Numbers, refuse_flaws};
use crate::packing::phrases::{counted, some_of};
use crate::packing::resolve::{InnerWeights, Request};
use crate::pg::{Failure, Kind};

/// The weights of the rows of the table that holds the leaves.
pub struct Weights {
    /// The weights as read, or `None` if every leaf weighs 1.
    numbers: Option<Numbers>,
    is_leaf: Vec<bool>,
    pub scale: Scale,
}

/// Turns the weight of one row into whole units.
#[derive(Clone, Copy)]
pub struct Scale {
    pub unit: Unit,
    /// The largest capacity of a bin, if it is known.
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
        if let Some(capacity) = self.capacity
            && !self.unit.exact
            && number <= capacity.shortened(Round::Up)
        {
            return weight.min(self.unit.count(capacity, Round::Down).max(1));
        }
        weight
    }
}

impl Weights {
    /// Finds the leaves, checks their weights, and chooses the unit.
    ///
    /// `keys` and `numbers` are columns of the leaves' table, whose rows come first in `parents`.
    pub fn new(request: &Request, keys: &Keys, numbers: Option<Numbers>, parents: &[RowId]) -> Self {
        let mut is_leaf = filled(true, keys.len());
        for parent in parents.iter().polled().filter(|parent| parent.index() < keys.len()) {
            is_leaf[*parent] = false;
        }
        let scale = Scale { unit: Unit::ONE, capacity: request.supply.largest() };
        let mut weights = Self { numbers, is_leaf, scale };

        match request.options.inner_weights {
            InnerWeights::Place => weights.place_inner_rows(),
            InnerWeights::Ignore => weights.report_ignored(keys),
        }
        weights.check_leaves(request, keys);
        weights.scale.unit = weights.fitting_unit();
        weights
    }

    /// The weight of a row, or `None` if it is not a leaf.
    #[inline]
    pub fn of(&self, row: RowId) -> Option<Weight> {
        if self.is_leaf.get(row.index()) != Some(&true) {
            return None;
        }
        Some(self.scale.weigh(self.number(row.index()).unwrap_or_default()))
    }

    #[inline]
    fn number(&self, row: usize) -> Result<Decimal, Flaw> {
        self.numbers.as_ref().map_or(Ok(Decimal::ONE), |numbers| numbers.get(row))
    }

    fn rows(&self) -> std::ops::Range<usize> {
        0..self.is_leaf.len()
    }

    /// Makes a leaf of each row that has children and a weight, so that it is placed under itself.
    fn place_inner_rows(&mut self) {
        for row in self.rows().polled() {
            self.is_leaf[row] |= self.number(row) != Err(Flaw::Null);
        }
    }

    /// Gives a NOTICE if rows that have children have weights too.
    fn report_ignored(&self, keys: &Keys) {
        let Some(numbers) = &self.numbers else { return };
        let has_weight = |row| match numbers.get(row) {
            Ok(number) => number.digits > 0,
            Err(flaw) => flaw != Flaw::Null,
        };
        let ignored = || self.rows().polled().filter(|&row| !self.is_leaf[row] && has_weight(row));
        let count = ignored().count();
        if count > 0 {
            let rows = counted(count, "row", "rows");
            Failure::remark(format!("ignoring the weight of {rows} with children"))
                .detail(format!("Rows: {}.", some_of(ignored(), |row| keys.show(row))))
                .hint("Set option \"inner_weights\" to \"place\" to pack them as leaves under themselves.")
                .notice();
        }
    }

    /// Refuses leaves whose weight is negative, NaN or infinite, and gives a NOTICE if any is null.
    fn check_leaves(&self, request: &Request, keys: &Keys) {
        let flawed = || self.rows().polled().filter(|&row| self.is_leaf[row] && self.number(row).is_err());
        let count = flawed().count();
        if count == 0 {
            return;
        }
        let show = |row| keys.show(row);
        refuse_flaws(&request.leaves().name, "weights", flawed, |row| self.number(row), show);

        let leaves = counted(count, "leaf", "leaves");
        Failure::remark(format!("placing {leaves} with a null weight at weight 0"))
            .detail(format!("Leaves: {}.", some_of(flawed(), show)))
            .notice();
    }

    /// The unit in which the weights of the leaves are counted. Integers are counted as they are.
    fn fitting_unit(&self) -> Unit {
        let numbers = match &self.numbers {
            Some(numbers) if numbers.kind != Kind::Integer => numbers,
            _ => return Unit::ONE,
        };
        let of_leaves = self.rows().filter(|&row| self.is_leaf[row]).filter_map(|row| numbers.get(row).ok());
        let unit = Unit::fitting(of_leaves, MAX_TOTAL_WEIGHT);
        Unit { exact: unit.exact && !numbers.rounded, ..unit }
    }
}
