//! Has a statement see each row of a table with shards once, which no setting turns off, and fetch few of them.

use pgrx::pg_sys::Oid;

use super::setting::pruning_is_enabled;
use crate::layout::lookups::CachedLayout;
use crate::layout::record;
use crate::pg::planning::{PartitionScan, Query, TableTotals};
use crate::pg::{Execution, Field, PlannedTable, Sql};
use crate::shards::watch::{self, ShardedPartition};

/// Filters the scan of a partition that may have copies of rows which are crossing between servers.
pub fn hide_copies(scan: &mut PartitionScan) {
    if let Some(partition) = ShardedPartition::of(scan.partition)
        && let Some(key) = partition.filtered_column(scan.is_written())
    {
        scan.require(watch::filter_function(), key);
    }
}

/// Splits the aggregates over a table with shards by bin, so that each shard can compute its own part.
pub fn split_totals(query: &mut Query) {
    let sharded = |table| CachedLayout::of(table).filter(|cached| cached.has_shards && pruning_is_enabled());
    for TableTotals { table, totals } in query.totals(|table| sharded(table).is_some()) {
        if let Some(cached) = sharded(table)
            && let Some(bin) = Field::find(table, &cached.layout.bin.name)
        {
            totals.split(bin);
        }
    }
}

/// Whether the planner is to treat a table as a bin on a shard.
pub fn is_remote(table: Oid) -> bool {
    pruning_is_enabled() && ShardedPartition::of(table).is_some_and(|partition| partition.is_remote())
}

/// Raises an error unless a statement that is starting will see each partition as its snapshot expects.
pub fn check_snapshots(execution: &mut Execution) {
    if execution.is_in_worker() || !record::have_shards() {
        return;
    }
    for PlannedTable { table, scan } in execution.tables() {
        if let Some(partition) = ShardedPartition::of(table) {
            let gives_row = scan.map(|scan| move |query: &Sql| scan.gives_row(query));
            partition.check(execution.writes(), gives_row);
        }
    }
}
