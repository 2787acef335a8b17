//! The server's hooks. Each calls the one that was there before, and leaves at once if it has nothing to do.

use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, NodeTag, Oid, ParamListInfo, PlannedStmt, PlannerInfo, QueryDesc, RelOptInfo};

use super::boundary::{enter, guard, unguarded};
use super::nodes::copied;
use super::planning::{self, PartitionScan, Probes, Query, Scan};
use super::{Execution, Launch, Truncate, execution};

/// In the order in which a statement meets them.
pub struct Handlers {
    /// Before it is planned. It says whether the plan is to take notes, without which the next four are not called.
    pub prepare: fn(&mut Query) -> bool,
    pub rewrite: fn(&mut Query),
    pub scan: fn(&mut Scan),
    pub probes: fn(&mut Probes),
    /// Whether a table is a bin on a shard.
    pub is_remote: fn(Oid) -> bool,
    /// For any plan, even one that was begun before the library was loaded.
    pub partition: fn(&mut PartitionScan),
    /// Before its executor starts, if the plan has notes.
    pub launch: fn(&mut Launch),
    /// Once that has started.
    pub execute: fn(&mut Execution),
    pub truncate: fn(&mut Truncate),
}

struct Chain {
    handlers: &'static Handlers,
    planner: pg_sys::planner_hook_type,
    relation: pg_sys::get_relation_info_hook_type,
    paths: pg_sys::set_rel_pathlist_hook_type,
    start: pg_sys::ExecutorStart_hook_type,
    end: pg_sys::ExecutorEnd_hook_type,
    utility: pg_sys::ProcessUtility_hook_type,
}

static CHAIN: OnceLock<Chain> = OnceLock::new();

thread_local!(static IS_OWN: Cell<bool> = const { Cell::new(false) });

/// Says that the next statement to be planned or started is one of sbp's.
pub(super) fn next_is_own() {
    IS_OWN.set(true);
}

pub(super) fn install(handlers: &'static Handlers) {
    use std::ptr::replace;
    // SAFETY: the library is loaded once, and a backend has one thread.
    CHAIN.get_or_init(|| unsafe {
        Chain {
            handlers,
            planner: replace(&raw mut pg_sys::planner_hook, Some(plan)),
            relation: replace(&raw mut pg_sys::get_relation_info_hook, Some(relation)),
            paths: replace(&raw mut pg_sys::set_rel_pathlist_hook, Some(paths)),
            start: replace(&raw mut pg_sys::ExecutorStart_hook, Some(start)),
            end: replace(&raw mut pg_sys::ExecutorEnd_hook, Some(end)),
            utility: replace(&raw mut pg_sys::ProcessUtility_hook, Some(utility)),
        }
    });
}

fn chain() -> &'static Chain {
    CHAIN.get().expect("a hook is installed with its chain")
}

// SAFETY, for each of these: the server passes what the hook's type says. Where the next in the chain is called
// without a guard, the frame has nothing to drop.

unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    let (handlers, is_own) = (chain().handlers, IS_OWN.take());
    unsafe {
        let next = chain().planner.unwrap_or(unguarded!(standard_planner));
        let takes_notes = enter(|| (handlers.prepare)(&mut Query::new(query, parameters, is_own)));
        if !takes_notes && !planning::is_under_way() {
            return next(query, text, options, parameters);
        }
        enter(|| {
            planning::taking_notes(takes_notes.then(|| (copied(query), options)), || {
                takes_notes.then(|| (handlers.rewrite)(&mut Query::new(query, parameters, is_own)));
                let plan = guard(|| next(query, text, options, parameters));
                takes_notes.then(|| planning::pass_limits_on(plan, handlers.is_remote));
                plan
            })
        })
    }
}

unsafe extern "C-unwind" fn relation(
    root: *mut PlannerInfo,
    table: Oid,
    has_children: bool,
    relation: *mut RelOptInfo,
) {
    unsafe {
        chain().relation.inspect(|next| next(root, table, has_children, relation));
        if planning::is_under_way() {
            enter(|| planning::on_relation(root, table, relation, chain().handlers.scan));
        }
        if !has_children
            && table.to_u32() >= pg_sys::FirstNormalObjectId
            && enter(|| pg_sys::get_rel_relispartition(table))
        {
            enter(|| (chain().handlers.partition)(&mut PartitionScan::new(root, table, (*relation).relid)));
        }
    }
}

unsafe extern "C-unwind" fn paths(
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    number: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    unsafe {
        if planning::is_under_way() {
            enter(|| planning::on_paths(relation, (*entry).relid, chain().handlers.probes));
        }
        chain().paths.inspect(|next| next(root, relation, number, entry));
    }
}

unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: c_int) {
    let (handlers, is_own) = (chain().handlers, IS_OWN.take());
    unsafe {
        let next = chain().start.unwrap_or(unguarded!(standard_ExecutorStart));
        if !Execution::new(query, is_own).is_of_interest() {
            return next(query, flags);
        }
        enter(|| {
            let launch = Launch::with(query, flags, handlers.launch);
            guard(|| next(query, flags));
            launch.into_iter().for_each(|launch| execution::keep(query, launch));
            if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 {
                (handlers.execute)(&mut Execution::new(query, is_own));
            }
        });
    }
}

unsafe extern "C-unwind" fn end(query: *mut QueryDesc) {
    unsafe {
        enter(|| execution::release(query));
        chain().end.unwrap_or(unguarded!(standard_ExecutorEnd))(query);
    }
}

#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn utility(
    mut plan: *mut PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    to: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    unsafe {
        if pgrx::is_a((*plan).utilityStmt, NodeTag::T_TruncateStmt) {
            enter(|| {
                plan = copied(plan);
                (chain().handlers.truncate)(&mut Truncate::new((*plan).utilityStmt.cast()));
            });
        }
        let next = chain().utility.unwrap_or(unguarded!(standard_ProcessUtility));
        next(plan, text, is_read_only, context, parameters, environment, to, completion)
    }
}
