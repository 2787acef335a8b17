//! Drops the partitions of drained bins.

use crate::layout::Layout;
use crate::pg::{Failure, Lock, sql};
use crate::shards::foreign::detach_partition;
use crate::table::Table;

/// Drops the partition that a drained bin has to itself, if any. Returns false if it stays because it has rows.
pub fn drop_if_empty(layout: &Layout, bin: i32) -> bool {
    let home = layout.table.partition_of(Some(bin));
    let Some(partition) = home.filter(|home| home.bound.values.len() == 1) else { return true };
    let table = Table::locked(partition.table.oid, Lock::AccessExclusive);

    let any_row = sql!(
        "SELECT FROM {parent} WHERE {in_bin} LIMIT 1",
        parent = layout.table,
        in_bin = layout.in_bins([Some(bin)])
    );
    if any_row.run() > 0 {
        return false;
    }

    let name = table.to_string();
    detach_partition(layout, &partition);
    table.remove();
    Failure::remark(format!("{}: dropped {name}, which is drained", **layout)).notice();
    true
}
