//! Builds the tree that the aggregate's rows describe, and scores it.

use pgrx::PgSqlErrorCode::ERRCODE_UNIQUE_VIOLATION;
use sbp_core::interrupt::{Polled, filled};
use sbp_core::{BinId, Cost, Placement, RowId, Tree, TreeError, dispersal};

use super::state::State;
use crate::pg::Failure;
use crate::read::SortedKeys;
use crate::wording;

/// Leaves the state as it is, because a window calls this again after each row.
pub fn dispersal(state: &State) -> Cost {
    let (ids, order) = state.ids.sorted();
    let parent_rows = ids.find_all(&state.parents.keys);
    // Equal bins find the same row, however they are stored.
    let bin_rows = state.bins.keys.sorted().0.find_all(&state.bins.keys);
    let row_of = |rows: &[RowId], number: u32| rows.get(number as usize).copied().unwrap_or(RowId::NONE);

    let declared = (0..ids.len()).map(|row| state.declared[order.original(row)]);
    let links = declared.chain(state.anonymous.iter().copied()).polled();
    let (mut parents, bins): (Vec<RowId>, Vec<BinId>) =
        links.map(|link| (row_of(&parent_rows, link.parent), BinId(row_of(&bin_rows, link.bin).0))).unzip();
    drop(order);
    settle_repeats(&ids, &mut parents);

    let tree =
        Tree::build(&parents, |row| bins[row].is_some().then_some(0)).unwrap_or_else(|error| match error {
            TreeError::Cycle(rows) => wording::cycle("hierarchy", &rows, |row| ids.show(row.index())).raise(),
            TreeError::TotalWeight => unreachable!("every weight is 0"),
        });
    let bins = tree.leaf_rows().iter().polled().map(|&row| bins[row]).collect();
    dispersal::total(&tree, &Placement { bins, bin_count: bin_rows.len() })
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
