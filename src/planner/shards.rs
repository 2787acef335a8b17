//! Has a statement see each row of a table with shards once, which no setting turns off, and fetch few of them.

use pgrx::pg_sys::Oid;

use super::IS_PRUNING;
use crate::layout::lookups::CachedLayout;
use crate::layout::record;
use crate::pg::planning::{PartitionScan, Query};
use crate::pg::{Execution, Field, Sql};
use crate::shards::watch::{self, ShardedPartition};

pub fn hide_copies(scan: &mut PartitionScan) {
    if let Some(key) =
        ShardedPartition::of(scan.partition).and_then(|watch| watch.filtered_column(scan.is_written()))
    {
        scan.require(watch::filter_function(), key);
    }
}

pub fn split_totals(query: &mut Query) {
    let sharded = |table| CachedLayout::of(table).filter(|cached| cached.has_shards && IS_PRUNING.get());
    for (totals, table) in query.totals(|table| sharded(table).is_some()) {
        if let Some(bin) = sharded(table).and_then(|cached| Field::find(table, &cached.layout.bin.name)) {
            totals.split(bin);
        }
    }
}

pub fn is_remote(partition: Oid) -> bool {
    IS_PRUNING.get() && ShardedPartition::of(partition).is_some_and(|watch| watch.is_remote())
}

pub fn check_snapshots(execution: &mut Execution) {
    if execution.is_in_worker() || !record::have_shards() {
        return;
    }
    for (table, scan) in execution.tables() {
        let gives_row = scan.map(|scan| move |query: &Sql| scan.gives_row(query));
        ShardedPartition::of(table).inspect(|watch| watch.check(execution.writes(), gives_row));
    }
}
