//! A plan, and how it is put together from a survey.

use sbp_core::interrupt::Polled;
use sbp_core::{LeafId, Weight};

use super::queue::Queue;
use super::row_moves::{self, RowMoves};
use super::survey::{Leaves, Survey};
use super::tally::Tally;
use crate::layout::Layout;
use crate::layout::state::routes::{Route, Routes};
use crate::packing::read::sums::Sums;
use crate::packing::solve;
use crate::pg::Failure;
use crate::table::not_ready;

pub struct Plan {
    /// The moves, in an order in which no bin is overfilled on the way, and within that in tree order.
    pub moves: Queue,
    /// The weight that `max_moved` still allows after these moves. Without that option it is `Weight::MAX`.
    pub spare_budget: Weight,
    /// How the rows lie before any move.
    pub before: Tally,
    /// How the rows lie once every move is made.
    pub after: Tally,
    /// The routes that the rows need once every move is made, if the survey could tell.
    pub routes: Option<Routes>,
    /// The rows and rules that were left out, so that the rest could be planned.
    pub held: Vec<Failure>,
}

impl Plan {
    pub fn new(layout: &Layout) -> Self {
        Survey::with(layout, |survey| Self::from_survey(layout, survey))
    }

    fn from_survey(layout: &Layout, mut survey: Survey) -> Self {
        let decision = survey.decide();
        if let Some(left) = decision.left_for_later {
            left.notice();
        }
        let leaf_moves = decision.moves;

        let mut bins = survey.bins_of_leaves();
        let before = Tally::new(&survey, &bins);
        let spare_budget = spare_budget(&survey, &leaf_moves, &bins);
        for &(leaf, to) in leaf_moves.iter().polled() {
            bins[leaf] = Some(to as i32);
        }
        let after = if leaf_moves.is_empty() { before.clone() } else { Tally::new(&survey, &bins) };

        let RowMoves { queue, lacks_keys } = row_moves::of_leaves(layout, &survey, &leaf_moves);
        if lacks_keys {
            let message = format!("{} has rows without a key, which cannot be moved", layout.table);
            survey.held.push(not_ready(message, "Give every row a key."));
        }

        let routes = match &survey.leaves {
            Leaves::Summed(sums) if survey.held.is_empty() => Some(needed_routes(layout, sums, &bins)),
            _ => None,
        };
        Self { moves: queue, spare_budget, before, after, routes, held: survey.held }
    }

    /// Returns how the rows lie, and what a plan would leave out. It fails where planning would.
    pub fn rehearse(layout: &Layout) -> (Tally, Vec<Failure>) {
        Survey::with(layout, |mut survey| {
            let tally = Tally::as_found(&survey);
            survey.decide();
            (tally, survey.held)
        })
    }

    /// Counts how the rows lie, without planning any move.
    pub fn tally(layout: &Layout) -> Tally {
        Survey::with(layout, |survey| Tally::as_found(&survey))
    }
}

/// What these moves leave of `max_moved`. A leaf that had no bin does not count against it.
fn spare_budget(survey: &Survey, moves: &[(LeafId, u32)], old_bins: &[Option<i32>]) -> Weight {
    let Some(budget) = solve::wishes(survey.request, survey.data()).max_moved else { return Weight::MAX };
    let placed = moves.iter().filter(|&&(leaf, _)| old_bins[leaf].is_some_and(|bin| bin >= 0));
    budget.saturating_sub(placed.map(|&(leaf, _)| survey.sum(leaf).weight).sum())
}

/// The routes that the rows need when the leaves are in these bins.
fn needed_routes(layout: &Layout, sums: &Sums, bins: &[Option<i32>]) -> Routes {
    let routes_of_leaf = |leaf: LeafId| {
        let item = &sums.items[sums.item_of(leaf)];
        let parents = sums.parents_of(&sums.groups[item.group as usize]);
        parents.filter_map(move |position| {
            let parent = position.map(|position| sums.parents.get(position));
            Route::of_row(layout.parent.of, parent, bins[leaf])
        })
    };
    sums.data.tree.leaf_ids().flat_map(routes_of_leaf).collect()
}
