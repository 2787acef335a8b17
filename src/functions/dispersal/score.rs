//! Builds the tree that the aggregate's rows describe, and scores it.

use pgrx::PgSqlErrorCode::ERRCODE_UNIQUE_VIOLATION;
use sbp_core::interrupt::{Polled, filled};
use sbp_core::{BinId, Cost, Placement, RowId, Tree, TreeError, dispersal};

use super::state::State;
use crate::packing::read::{Keys, SortedKeys, errors};
use crate::pg::Failure;

/// The dispersal of the rows seen so far. It leaves the state usable, because a window calls it again after each row.
pub fn dispersal(state: &mut State) -> Cost {
    let (ids, order) = state.ids.sorted();
    // Gives, for each row, the position of its value in a column among `keys`. The rows with ids come first, in key
    // order.
    let positions_among = |keys: &SortedKeys, numbers: &[u32], values: &Keys| {
        let found = keys.find_all(values);
        let of_rows = |with_id: bool| {
            let rows =
                numbers.iter().zip(&state.has_id).polled().filter(move |(_, has_id)| **has_id == with_id);
            rows.map(|(&number, _)| found.get(number as usize).copied().unwrap_or(RowId::NONE))
        };
        let mut positions = Vec::with_capacity(numbers.len());
        positions.extend(of_rows(true));
        order.apply(&mut positions);
        positions.reserve_exact(numbers.len() - positions.len());
        positions.extend(of_rows(false));
        positions
    };

    let (parent_numbers, parent_values) = state.parents.parts();
    let mut parents = positions_among(&ids, parent_numbers, parent_values);
    // Equal bins find the same position, however they are stored.
    let (bin_numbers, bin_values) = state.bins.parts();
    let (distinct_bins, bin_order) = bin_values.sorted();
    drop(bin_order);
    let bins = positions_among(&distinct_bins, bin_numbers, bin_values);
    drop(order);
    settle_repeats(&ids, &mut parents);

    // Only a row with a bin can be a leaf, and weights play no part.
    let tree = match Tree::build(&parents, |row| bins[row].is_some().then_some(0)) {
        Ok(tree) => tree,
        Err(TreeError::Cycle(rows)) => errors::cycle("hierarchy", &rows, |row| ids.show(row.index())).raise(),
        Err(TreeError::TotalWeight) => unreachable!("every weight is 0"),
    };
    let bins = tree.leaf_rows().iter().polled().map(|&row| BinId::new(bins[row].index())).collect();
    dispersal::total(&tree, &Placement { bins, bin_count: distinct_bins.len() })
}

/// A row whose id an earlier row has too.
#[derive(Clone, Copy)]
struct Repeat {
    row: RowId,
    /// The first row with that id.
    first: RowId,
}

/// Makes roots of rows that are their own parents. Where an id repeats, as for a leaf in several
/// bins, the first row is the node, and the others go where its own leaf would.
fn settle_repeats(ids: &SortedKeys, parents: &mut [RowId]) {
    let repeats = find_repeats(ids, parents);
    for row in (0..ids.len()).map(RowId::new).polled() {
        if parents[row] == row {
            parents[row] = RowId::NONE;
        }
    }
    if repeats.is_empty() {
        return;
    }

    for &Repeat { row, first } in repeats.iter().polled() {
        parents[row] = parents[first];
    }
    let mut has_children = filled(false, ids.len());
    for &parent in parents.iter().polled() {
        if parent.is_some() {
            has_children[parent] = true;
        }
    }
    for &Repeat { row, first } in repeats.iter().polled() {
        if has_children[first] {
            parents[row] = first;
        }
    }
}

/// Lists the rows that repeat an id, and raises an error for one that gives it another parent.
fn find_repeats(ids: &SortedKeys, parents: &[RowId]) -> Vec<Repeat> {
    let mut repeats: Vec<Repeat> = Vec::new();
    for index in ids.repeats() {
        let row = RowId::new(index);
        let previous = RowId::new(index - 1);
        let first = match repeats.last() {
            Some(last) if last.row == previous => last.first,
            _ => previous,
        };
        if parents[row] != parents[first] {
            Failure::new(ERRCODE_UNIQUE_VIOLATION, "a node is declared with two different parents")
                .detail(format!("Node: {}.", ids.show(index)))
                .hint("Pass NULL as the id of rows that are only leaves, such as those of a second table.")
                .raise()
        }
        repeats.push(Repeat { row, first });
    }
    repeats
}
