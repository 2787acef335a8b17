//! What is done to the application's own statements, in sessions that have loaded the library.
//!
//! Start at [`HANDLERS`], which lists what each of the server's hooks calls. The hooks run for every statement
//! on every table, so a handler leaves as soon as it can tell that it has nothing to do.
//!
//! Reading fewer bins:
//!
//! - [`guide`] answers the [scan node](crate::pg::bins), which serves most reads. [`shapes`] describes a table to it.
//! - [`lookup`] picks the conditions of a scan that tell the bins of its rows, and finds those bins.
//! - [`pruning`] uses a lookup by constants while any other scan is planned, such as that of an UPDATE.
//! - [`subtree`] puts a query in the place of `sbp_subtree`, and constants in the place of other calls.
//! - [`facts`] lists what a plan may assume. [`notes`] keeps that in the plan, and checks it at each start.
//! - [`setting`] has `sbp.enable_pruning`.
//!
//! Keeping statements right:
//!
//! - [`shards`] hides the copies of rows that are crossing between servers, and has shards do what they can.
//! - [`ctids`] has a `ctid` reach no row in another bin.
//! - [`cursors`] has `WHERE CURRENT OF` work on a cursor that reads only some partitions.
//! - [`writers`] and [`upsert`] have writes find a row that is in another bin, or on its way there.
//! - [`inserts`] has an INSERT wait for a key at the moment at which it would on a plain table.
//!
//! # Adding a kind of pruning
//!
//! If another kind of condition tells the bins:
//!
//! 1. Have [`Condition`](crate::pg::planning::Condition) read it from the query. It knows only comparisons by an
//!    operator.
//! 2. Add a variant to [`lookup::By`]. Choose it in [`Lookup::choose`](lookup::Lookup::choose), and find its bins in
//!    [`By::routes`](lookup::By::routes). Every row that the condition admits must be in those bins: rows with a null
//!    parent, for one, have no route.
//! 3. Give the variant a number of its own in [`By::as_oid`](lookup::By::as_oid). The scan node, the gates and
//!    [`pruning`] then use it, and cached plans are checked.
//! 4. Add it to "The scan node" in docs/queries.md.
//!
//! If the query must be rewritten instead, add a file like [`subtree`], and call it from [`rewrite`]. Whatever
//! the new plan assumes about the contents of tables must be noted as a [`Fact`](facts::Fact), because a plan
//! outlives its snapshot.

mod ctids;
mod cursors;
mod facts;
mod guide;
mod inserts;
mod lookup;
mod notes;
mod pruning;
mod setting;
mod shapes;
mod shards;
mod subtree;
mod upsert;
mod writers;

pub use guide::GUIDE;
pub use setting::define_setting;
pub use subtree::fold_call;

use crate::layout::{guards, record, routing};
use crate::pg::hooks::Handlers;
use crate::pg::planning::Query;
use crate::pg::{Execution, ExecutorStart, Write, transaction};
use crate::table::keys::{mend, references, reindex, touched, truncate, upkeep};
use crate::table::registry::table_registry;

/// What the server's hooks call, in the order in which a statement meets them.
pub static HANDLERS: Handlers = Handlers {
    prepare,
    rewrite,
    scan: pruning::prune,
    is_remote: shards::is_remote,
    partition: shards::hide_copies,
    key_share: references::lock_rows_too,
    start,
    execute,
    written,
    copied,
    truncate: truncate::widen,
    reindex: reindex::widen,
    created: touched::created,
    dropping: touched::dropping,
};

/// Makes the changes that a query needs to be right on a converted table, and says whether it may read
/// one. Only then is it rewritten and pruned.
fn prepare(query: &mut Query) -> bool {
    upsert::widen_targets(query);
    ctids::pair_or_refuse(query);
    !query.is_own
        && transaction::has_snapshot()
        && query.may_read(shapes::is_converted, || record::exist() || table_registry().has_directories())
}

/// Makes the changes that let a query read less, before it is planned.
fn rewrite(query: &mut Query) {
    subtree::inline(query);
    shards::split_totals(query);
}

/// Readies a plan that has notes for the snapshot that it is about to run under.
fn start(start: &mut ExecutorStart) {
    let plan_notes = start.notes();
    writers::wait_for_moves(start, &plan_notes);
    if !notes::all_hold(start, &plan_notes) {
        start.plan_again();
    }
}

/// Checks and adjusts the nodes of a plan whose executor has started.
fn execute(execution: &mut Execution) {
    shards::check_snapshots(execution);
    upsert::intercept(execution);
    inserts::wait_for_removals(execution);
}

/// Checks a write, even one that was planned before the library was loaded.
fn written(write: &Write) {
    ctids::refuse_unchecked(write);
    for &table in &write.to_tables {
        upkeep::require_triggers(table);
    }
    for direct in &write.to_partitions {
        guards::check_write_to_partition(direct.partition, direct.event, direct.role);
    }
}

/// Seals a key directory that was waiting for the rows which a COPY has brought.
fn copied(write: &Write) {
    let relations = write.to_partitions.iter().map(|direct| &direct.partition).chain(&write.to_tables);
    for &relation in relations {
        if let Some(table) = table_registry().keyed_table_of(relation)
            && mend::end_load(table)
        {
            routing::directory_has_changed(table);
        }
    }
}
