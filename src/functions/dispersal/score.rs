//! Builds the tree that the aggregate's rows describe, and scores it.

use pgrx::PgSqlErrorCode::ERRCODE_UNIQUE_VIOLATION;
use sbp_core::interrupt::{Polled, filled};
use sbp_core::{BinId, Cost, Placement, RowId, Tree, TreeError, dispersal};

use super::state::State;
use crate::packing::read::{Keys, SortedKeys};
use crate::packing::wording;
use crate::pg::Failure;

/// Leaves the state usable, because a window calls this again after each row.
pub fn dispersal(state: &mut State) -> Cost {
    let (ids, order) = state.ids.sorted();
    // The rows with ids come first, in key order. Each gets the row that its value finds among `keys`.
    let resolve = |(numbers, values): (&[u32], &Keys), keys: &SortedKeys| {
        let found = keys.find_all(values);
        let of_rows = |with_id: bool| {
            let rows =
                numbers.iter().zip(&state.has_id).polled().filter(move |(_, has_id)| **has_id == with_id);
            rows.map(|(&number, _)| found.get(number as usize).copied().unwrap_or(RowId::NONE))
        };
        let mut rows = Vec::with_capacity(numbers.len());
        rows.extend(of_rows(true));
        order.apply(&mut rows);
        rows.reserve_exact(numbers.len() - rows.len());
        rows.extend(of_rows(false));
        rows
    };
    let mut parents = resolve(state.parents.parts(), &ids);
    // Equal bins find the same row, however they are stored.
    let distinct_bins = state.bins.parts().1.sorted().0;
    let bins = resolve(state.bins.parts(), &distinct_bins);
    drop(order);
    settle_repeats(&ids, &mut parents);

    let tree =
        Tree::build(&parents, |row| bins[row].is_some().then_some(0)).unwrap_or_else(|error| match error {
            TreeError::Cycle(rows) => wording::cycle("hierarchy", &rows, |row| ids.show(row.index())).raise(),
            TreeError::TotalWeight => unreachable!("every weight is 0"),
        });
    let bins = tree.leaf_rows().iter().polled().map(|&row| BinId(bins[row].0)).collect();
    dispersal::total(&tree, &Placement { bins, bin_count: distinct_bins.len() })
}

/// Makes roots of rows that are their own parents. Where an id repeats, as for a leaf in several
/// bins, the first row is the node, and the others go where its own leaf would.
fn settle_repeats(ids: &SortedKeys, parents: &mut [RowId]) {
    let mut repeats: Vec<(RowId, RowId)> = Vec::new();
    for row in ids.repeats().map(RowId::new) {
        let before = RowId(row.0 - 1);
        let first = repeats.last().filter(|last| last.0 == before).map_or(before, |last| last.1);
        if parents[row] != parents[first] {
            Failure::new(ERRCODE_UNIQUE_VIOLATION, "a node is declared with two different parents")
                .detail(format!("Node: {}.", ids.show(row.index())))
                .hint("Pass NULL as the id of rows that are only leaves, such as those of a second table.")
                .raise()
        }
        repeats.push((row, first));
    }
    for row in (0..ids.len()).map(RowId::new).polled() {
        if parents[row] == row {
            parents[row] = RowId::NONE;
        }
    }
    if repeats.is_empty() {
        return;
    }
    repeats.iter().polled().for_each(|&(row, first)| parents[row] = parents[first]);
    let mut has_children = filled(false, ids.len());
    parents.iter().polled().filter(|parent| parent.is_some()).for_each(|&parent| has_children[parent] = true);
    repeats
        .iter()
        .polled()
        .filter(|(_, first)| has_children[*first])
        .for_each(|&(row, first)| parents[row] = first);
}
