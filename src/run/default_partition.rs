//! Gives a bin a partition of its own while its rows are in the default partition.

use super::rebin::{self, BinChange, RowAddress};
use crate::layout::Layout;
use crate::layout::moves::rows_would_be_lost;
use crate::layout::state::runs::Progress;
use crate::pg::{Fire, Lock, sql};
use crate::table::{INBOX, Table};

const ROWS_PER_STATEMENT: usize = 10_000;

/// Has `create` make the bin's partition, moves the bin's rows there, and counts them as moved.
///
/// PostgreSQL attaches no partition while the default one has rows for it, so they wait in the inbox meanwhile.
/// All of this is one transaction, so that nothing can make them forget their own bin.
pub fn split_off(
    layout: &Layout,
    progress: &mut Progress,
    bin: i32,
    fire: Fire,
    create: impl FnOnce() -> Table,
) -> Table {
    Lock::AccessExclusive.take(layout.table.oid);
    let default = layout.table.partition_of(Some(bin));
    let inbox = layout.table.partition_of(Some(INBOX));
    let sources: Vec<&Table> = default.iter().chain(&inbox).map(|partition| &partition.table).collect();
    rebin::require_no_side_effects(layout, &sources);

    let rows = sql!(
        "SELECT tableoid, ctid FROM {table} WHERE {in_bin} ORDER BY {parent}",
        table = layout.table,
        in_bin = layout.in_bins([Some(bin)]),
        parent = layout.parent.name
    )
    .rows(RowAddress::read);
    progress.moved += rows.len() as u64;

    let in_bin_or_inbox = || layout.in_bins([Some(bin), Some(INBOX)]);
    rebin::without_losing_rows(layout, fire, in_bin_or_inbox, || {
        let parked = move_all(layout, &rows, bin, INBOX, fire);
        let partition = create();
        move_all(layout, &parked, INBOX, bin, fire);
        partition
    })
}

/// Moves rows from one bin to another, and returns their new addresses. Raises an error unless all of them go.
fn move_all(layout: &Layout, rows: &[RowAddress], from: i32, to: i32, fire: Fire) -> Vec<RowAddress> {
    let mut moved = Vec::new();
    for chunk in rows.chunks(ROWS_PER_STATEMENT) {
        let changes: Vec<_> =
            chunk.iter().map(|&address| BinChange { address, from: Some(from), to }).collect();
        moved.extend(rebin::change_bins(layout, &changes, fire).into_iter().map(|row| row.new_address));
    }
    if moved.len() < rows.len() {
        rows_would_be_lost(layout).raise()
    }
    moved
}
