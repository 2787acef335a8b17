//! Reads a layout's tables into a tree, either row by row or as sums.

use pgrx::PgSqlErrorCode::{ERRCODE_FOREIGN_KEY_VIOLATION, ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE};
use sbp_core::groups::Sum;
use sbp_core::{Cost, LeafId, NodeId, Problem};
use serde_json::Value as Json;

use super::unplaceable;
use crate::layout::definition::{decimal, one_or_many};
use crate::layout::{Layout, request};
use crate::packing::read::Dataset;
use crate::packing::read::sums::Sums;
use crate::packing::resolve::{Algo, Given, Orphans, Oversize, OwnCapacity, Request};
use crate::packing::solve;
use crate::pg::{self, Failure, transaction};

/// What the leaves of the tree stand for.
pub enum Leaves<'a> {
    /// Each leaf is a row.
    Rows(Box<Dataset>),
    /// Each leaf is some of the rows that have the same parent and the same bin.
    Summed(Box<Sums<'a>>),
}

/// A layout's rows, as one snapshot has them.
pub struct Survey<'a> {
    pub request: &'a Request,
    pub leaves: Leaves<'a>,
    /// The rows and rules that were left out, so that the rest could be planned.
    pub held: Vec<Failure>,
}

impl<'a> Survey<'a> {
    /// Surveys a layout for `work`. The survey and all that `work` reads have one snapshot.
    ///
    /// Row security makes it fail, rather than see fewer rows.
    pub fn with<T>(layout: &Layout, work: impl FnOnce(Survey) -> T) -> T {
        transaction::with_new_snapshot(|| {
            pg::with_settings(&[(c"row_security", "off")], || Survey::read_around_flaws(layout, work))
        })
    }

    /// Reads the tables for `work`. After a flaw in the rows, it reads them again with a request that avoids it.
    fn read_around_flaws<T>(layout: &Layout, work: impl FnOnce(Survey) -> T) -> T {
        let mut request = request_of(layout);
        let mut held = Vec::new();
        let mut is_narrowed = false;
        loop {
            match pg::attempt(|| Survey::read(&request)) {
                Ok(mut survey) if is_narrowed || !survey.has_oversize() => {
                    survey.held.extend(held);
                    return work(survey);
                }
                // Some row is too heavy.
                Ok(_) => {}
                Err(bad_weight) if bad_weight.is(ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE) && !is_narrowed => {
                    held.push(bad_weight);
                }
                // The tree's own orphans are packed as roots, which is as near as they can be to any relative.
                Err(orphans)
                    if orphans.is(ERRCODE_FOREIGN_KEY_VIOLATION)
                        && request.options.orphans == Orphans::Error =>
                {
                    held.push(orphans);
                    request.options.orphans = Orphans::Root;
                    continue;
                }
                Err(other) => other.raise(),
            }
            if let Some(too_heavy) = unplaceable::leave_out(layout, &mut request) {
                held.push(too_heavy);
            }
            is_narrowed = true;
        }
    }

    fn read(request: &'a Request) -> Self {
        // Sums have no equal weights, which `SmartSimple` needs, and are cut in the order of the keys.
        let can_sum = request.leaf_table.is_some()
            && request.algo != Algo::SmartSimple
            && request.leaves().id_type.has_order();
        if !can_sum {
            let leaves = Leaves::Rows(Box::new(Dataset::read(request)));
            return Self { request, leaves, held: Vec::new() };
        }
        let mut sums = Box::new(Sums::read(request));
        let held = sums.orphans.take().into_iter().collect();
        Self { request, leaves: Leaves::Summed(sums), held }
    }

    pub fn data(&self) -> &Dataset {
        match &self.leaves {
            Leaves::Rows(data) => data,
            Leaves::Summed(sums) => &sums.data,
        }
    }

    pub fn problem(&self) -> Problem {
        solve::problem(self.request, self.data())
    }

    /// The bin that the rows of a leaf are in.
    pub fn bin(&self, leaf: LeafId) -> Option<i32> {
        match &self.leaves {
            Leaves::Rows(data) => data.stored_bin(data.tree.leaf_rows()[leaf]),
            Leaves::Summed(sums) => sums.groups[sums.items[sums.item_of(leaf)].group as usize].bin,
        }
    }

    pub fn bins_of_leaves(&self) -> Vec<Option<i32>> {
        self.data().tree.leaf_ids().map(|leaf| self.bin(leaf)).collect()
    }

    /// The count and the weight of the rows that a leaf stands for.
    pub fn sum(&self, leaf: LeafId) -> Sum {
        match &self.leaves {
            Leaves::Rows(data) => Sum::of_row(data.tree.weights()[leaf]),
            Leaves::Summed(sums) => sums.items[sums.item_of(leaf)].sum,
        }
    }

    /// What a node counts for in the user's dispersal.
    pub fn cost(&self, node: NodeId) -> Cost {
        match &self.leaves {
            Leaves::Rows(data) => data.tree.cost(node),
            Leaves::Summed(sums) => sums.given_cost(node),
        }
    }

    /// Whether some row is heavier than a capacity that was given, and may not have a bin to itself.
    fn has_oversize(&self) -> bool {
        let capacity = solve::bins(self.request, self.data()).largest().capacity;
        self.request.options.oversize == Oversize::Error
            && self.request.supply.largest().is_some()
            && self.data().tree.leaf_ids().any(|leaf| self.sum(leaf).heaviest > capacity)
    }

    /// Raises an error for a row that is heavier than a capacity which follows from the total weight. Such a row
    /// makes the request impossible.
    pub fn refuse_uneven(&mut self) {
        if self.request.options.oversize == Oversize::Error && self.request.supply.largest().is_none() {
            let bins = solve::bins(self.request, self.data());
            match &mut self.leaves {
                Leaves::Rows(data) => solve::check_oversize(self.request, data, &bins),
                Leaves::Summed(sums) => sums.refuse_oversize(bins.largest().capacity),
            }
        }
    }
}

/// The request to rebalance a layout, with the draining bins and the capacities that `sbp_set_bin` has set.
fn request_of(layout: &Layout) -> Request {
    let bins = layout.bins();
    let mut options = layout.definition.packing_options().into_map();

    let mut drain: Vec<Json> =
        bins.iter().filter(|(_, bin)| bin.draining).map(|(&id, _)| id.into()).collect();
    if !drain.is_empty() {
        if let Some(given) = options.get("drain") {
            drain.extend_from_slice(one_or_many(given));
        }
        options.insert("drain".into(), drain.into());
    }
    let request =
        request::request(&layout.definition, layout.table.oid, layout.tree.oid, Given::from(options));

    let mut own_capacities = Vec::new();
    for (&id, bin) in &bins {
        if let (Ok(number), Some(capacity)) = (u32::try_from(id), &bin.capacity) {
            own_capacities.push(OwnCapacity { bin: number, capacity: decimal(capacity) });
        }
    }
    Request { own_capacities, is_tolerant: true, ..request }
}
