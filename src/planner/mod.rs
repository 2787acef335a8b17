//! What is done to the application's own statements, in sessions that have loaded the library.
//!
//! - [`pruning`] has a scan by constants open only the partitions that can have its rows.
//! - [`gates`] does the same for each value of a join or a parameter, as the plan runs.
//! - [`subtree`] puts a query in the place of `sbp_subtree`, and constants in that of other lookups.
//! - [`facts`] checks what those have assumed, once a plan has its snapshot.
//! - [`shards`] hides the copies of rows that are crossing between servers, and has shards do what they can.
//! - [`ctids`] has a `ctid` reach no row in another bin.
//! - [`writers`] and [`upsert`] have writes find a row that is in another bin, or on its way there.

mod ctids;
mod facts;
mod gates;
mod lookup;
mod pruning;
mod shards;
pub mod subtree;
mod upsert;
mod writers;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::layout::lookups::CachedLayout;
use crate::layout::{guards, record};
use crate::pg::hooks::Handlers;
use crate::pg::planning::Query;
use crate::pg::{Execution, ExecutorStart, Write, transaction};
use crate::table::keys::truncate;

static IS_PRUNING: GucSetting<bool> = GucSetting::<bool>::new(true);

pub static HANDLERS: Handlers = Handlers {
    prepare,
    rewrite,
    scan: pruning::prune,
    probes: gates::price,
    is_remote: shards::is_remote,
    partition: shards::hide_copies,
    start,
    execute,
    written,
    truncate: truncate::widen,
};

pub fn define_setting() {
    GucRegistry::define_bool_guc(
        c"sbp.enable_pruning",
        c"Enables reading only the bins that can hold the rows of a query.",
        c"",
        &IS_PRUNING,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
}

/// Says whether the query may read a layout's table.
fn prepare(query: &mut Query) -> bool {
    upsert::widen_targets(query);
    ctids::pair_or_refuse(query);
    !query.is_own
        && transaction::has_snapshot()
        && query.may_read(|table| CachedLayout::of(table).is_some(), record::exist)
}

fn rewrite(query: &mut Query) {
    subtree::inline(query);
    shards::split_totals(query);
}

fn start(start: &mut ExecutorStart) {
    let notes = start.notes();
    writers::wait_for_moves(start, &notes);
    if !facts::hold(start, &notes) {
        start.plan_again();
    }
}

fn execute(execution: &mut Execution) {
    shards::check_snapshots(execution);
    upsert::intercept(execution);
    gates::install(execution);
}

fn written(write: &Write) {
    ctids::refuse_unchecked(write);
    for write in &write.to_partitions {
        guards::check_write_to_partition(write.partition, write.event, write.role);
    }
}
