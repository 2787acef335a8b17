//! The server's hooks. Each calls the one that was there before, and leaves at once if it has nothing to do.
//!
//! They run for every statement on every table, so nothing may be added before that way out. What follows it is
//! kept out of line: a short statement pays more for fetching our code than for running it.

use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, NodeTag, Oid, ParamListInfo, PlannedStmt, PlannerInfo, QueryDesc, RelOptInfo};

use super::catalog::tripwire;
use super::ddl::truncate::Truncate;
use super::executor::execution::{self, Execution};
use super::executor::start::ExecutorStart;
use super::executor::write::Write;
use super::planning::ctids::unchecked;
use super::planning::filter::PartitionScan;
use super::planning::probes::{self, Probes};
use super::planning::query::Query;
use super::planning::scan::{self, Scan};
use super::planning::{limits, notes, state};
use super::query::own;
use super::runtime::boundary::{callback, guard, server, unguarded};
use super::runtime::variable::Variable;
use super::values::nodes::copied;

/// What the extension does to a statement, in the order in which the statement meets it.
pub struct Handlers {
    /// Sees a query before it is planned, and says whether the plan is to take notes. If not, `rewrite`, `scan`,
    /// `probes` and `is_remote` are not called.
    pub prepare: fn(&mut Query) -> bool,
    /// Changes a query, once a copy has been kept for planning it again.
    pub rewrite: fn(&mut Query),
    /// Sees the scan of a partitioned table before the planner opens its partitions.
    pub scan: fn(&mut Scan),
    /// Sees each parameterized path over the partitions of a table.
    pub probes: fn(&mut Probes),
    /// Says whether a table is a bin on a shard.
    pub is_remote: fn(Oid) -> bool,
    /// Sees the scan of each partition in any plan, even one that was begun before the library was loaded.
    pub partition: fn(&mut PartitionScan),
    /// Sees a plan that has notes, before its executor starts.
    pub start: fn(&mut ExecutorStart),
    /// Sees a statement once its executor has started.
    pub execute: fn(&mut Execution),
    /// Sees a COPY FROM before it runs, and any other write before its executor ends. The latter serves even the
    /// statement that has loaded the library.
    pub written: fn(&Write),
    /// Sees a TRUNCATE before it runs.
    pub truncate: fn(&mut Truncate),
}

/// The handlers, and the hooks that were installed before sbp's.
struct Chain {
    handlers: &'static Handlers,
    planner: pg_sys::planner_hook_type,
    get_relation_info: pg_sys::get_relation_info_hook_type,
    set_rel_pathlist: pg_sys::set_rel_pathlist_hook_type,
    executor_start: pg_sys::ExecutorStart_hook_type,
    executor_end: pg_sys::ExecutorEnd_hook_type,
    process_utility: pg_sys::ProcessUtility_hook_type,
    needs_fmgr: pg_sys::needs_fmgr_hook_type,
    object_access: pg_sys::object_access_hook_type,
}

static CHAIN: OnceLock<Chain> = OnceLock::new();

/// Whether the planner may inline functions that return sets.
static MAY_INLINE: Variable<bool> = Variable::new(true);

pub(in crate::pg) fn install(handlers: &'static Handlers) {
    use std::ptr::replace;
    // SAFETY: the library is loaded once, and a backend has one thread.
    CHAIN.get_or_init(|| unsafe {
        Chain {
            handlers,
            planner: replace(&raw mut pg_sys::planner_hook, Some(callback(planner))),
            get_relation_info: replace(
                &raw mut pg_sys::get_relation_info_hook,
                Some(callback(get_relation_info)),
            ),
            set_rel_pathlist: replace(
                &raw mut pg_sys::set_rel_pathlist_hook,
                Some(callback(set_rel_pathlist)),
            ),
            executor_start: replace(&raw mut pg_sys::ExecutorStart_hook, Some(callback(executor_start))),
            executor_end: replace(&raw mut pg_sys::ExecutorEnd_hook, Some(callback(executor_end))),
            process_utility: replace(&raw mut pg_sys::ProcessUtility_hook, Some(callback(process_utility))),
            needs_fmgr: replace(&raw mut pg_sys::needs_fmgr_hook, Some(callback(needs_fmgr))),
            object_access: replace(&raw mut pg_sys::object_access_hook, Some(callback(object_access))),
        }
    });
}

#[inline]
fn chain() -> &'static Chain {
    CHAIN.get().expect("a hook is installed with its chain")
}

// SAFETY, for every hook below: the server passes what the hook's type says, and the next hook has the same type.

fn planner(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    let is_own = own::take_mark();
    tripwire::before_statement();

    let next = chain().planner.unwrap_or(unsafe { unguarded!(standard_planner) });
    let make_plan = |query| unsafe { guard(|| next(query, text, options, parameters)) };
    if !state::is_under_way() && unsafe { Query::new(query, parameters, is_own) }.has_only_plain_tables() {
        return make_plan(query);
    }
    plan_with_handlers(query, options, parameters, is_own, &make_plan)
}

#[inline(never)]
fn plan_with_handlers(
    query: *mut pg_sys::Query,
    options: c_int,
    parameters: ParamListInfo,
    is_own: bool,
    make_plan: &dyn Fn(*mut pg_sys::Query) -> *mut PlannedStmt,
) -> *mut PlannedStmt {
    let handlers = chain().handlers;
    let takes_notes = (handlers.prepare)(&mut unsafe { Query::new(query, parameters, is_own) });
    if !takes_notes {
        if state::is_under_way() {
            return state::without_notes(|| make_plan(query));
        }
        return make_plan(query);
    }

    let original = unsafe { copied(query) };
    let make_plan_with_notes = |query| unsafe {
        notes::taking_notes(original, options, || {
            (handlers.rewrite)(&mut Query::new(query, parameters, is_own));
            let plan = make_plan(query);
            limits::pass_limits_on(plan, handlers.is_remote);
            plan
        })
    };
    let plan = make_plan_with_notes(query);
    if unsafe { unchecked::has_unchecked(plan) } {
        // The query of a function that is called, and not inlined, comes through this hook by itself.
        return without_inlining(|| make_plan_with_notes(unsafe { copied(original) }));
    }
    plan
}

/// Runs `work` while the planner inlines no function that returns a set.
fn without_inlining<T>(work: impl FnOnce() -> T) -> T {
    MAY_INLINE.with_value(false, work)
}

/// The server calls this hook before it inlines or looks up any function that is not built in. It inlines none that
/// the hook says it needs.
fn needs_fmgr(function: Oid) -> bool {
    tripwire::before_call(function);
    if !MAY_INLINE.get() && unsafe { pg_sys::get_func_retset(function) } {
        return true;
    }
    match chain().needs_fmgr {
        Some(next) => unsafe { guard(|| next(function)) },
        None => false,
    }
}

/// Among much else, the server tells this hook of each function that an expression is about to call.
fn object_access(
    kind: pg_sys::ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    column: c_int,
    argument: *mut c_void,
) {
    if kind == pg_sys::ObjectAccessType::OAT_FUNCTION_EXECUTE {
        tripwire::before_call(object);
    }
    if let Some(next) = chain().object_access {
        unsafe { guard(|| next(kind, class, object, column, argument)) }
    }
}

fn get_relation_info(root: *mut PlannerInfo, table: Oid, has_children: bool, relation: *mut RelOptInfo) {
    if let Some(next) = chain().get_relation_info {
        unsafe { guard(|| next(root, table, has_children, relation)) };
    }
    if state::is_under_way() {
        unsafe { scan::on_relation(root, table, relation, chain().handlers.scan) };
    }

    let is_leaf_partition = !has_children
        && table.to_u32() >= pg_sys::FirstNormalObjectId
        && unsafe { server!(get_rel_relispartition(table)) };
    if is_leaf_partition {
        let mut scan = unsafe { PartitionScan::new(root, table, (*relation).relid) };
        (chain().handlers.partition)(&mut scan);
    }
}

fn set_rel_pathlist(
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    number: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    if state::is_under_way() {
        unsafe { probes::on_paths(relation, (*entry).relid, chain().handlers.probes) };
    }
    if let Some(next) = chain().set_rel_pathlist {
        unsafe { guard(|| next(root, relation, number, entry)) };
    }
}

fn executor_start(query: *mut QueryDesc, flags: c_int) {
    let is_own = own::take_mark();
    tripwire::before_statement();

    let next = chain().executor_start.unwrap_or(unsafe { unguarded!(standard_ExecutorStart) });
    let start_executor = || unsafe { guard(|| next(query, flags)) };
    let execution = unsafe { Execution::new(query, is_own) };
    if execution.is_of_interest() {
        start_with_handlers(execution, flags, &start_executor);
    } else {
        start_executor();
    }
}

#[inline(never)]
fn start_with_handlers(mut execution: Execution, flags: c_int, start_executor: &dyn Fn()) {
    let handlers = chain().handlers;
    let start = unsafe { ExecutorStart::with(execution.query, flags, handlers.start) };
    start_executor();
    if let Some(start) = start {
        unsafe { execution::keep(execution.query, start) };
    }
    if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 {
        (handlers.execute)(&mut execution);
    }
}

fn executor_end(query: *mut QueryDesc) {
    if unsafe { Execution::new(query, false) }.writes() {
        end_write(query);
    }
    let next = chain().executor_end.unwrap_or(unsafe { unguarded!(standard_ExecutorEnd) });
    unsafe { guard(|| next(query)) };
}

#[inline(never)]
fn end_write(query: *mut QueryDesc) {
    execution::release(query);
    if let Some(write) = unsafe { Write::of(query) } {
        (chain().handlers.written)(&write);
    }
}

#[allow(clippy::too_many_arguments, reason = "the server sets the hook's signature")]
fn process_utility(
    mut plan: *mut PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    receiver: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    if context != pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND {
        tripwire::before_statement();
    }

    if unsafe { pgrx::is_a((*plan).utilityStmt, NodeTag::T_TruncateStmt) } {
        // The handler may change the command, whose tree may be read-only.
        plan = unsafe { copied(plan) };
        let mut truncate = unsafe { Truncate::new((*plan).utilityStmt.cast()) };
        (chain().handlers.truncate)(&mut truncate);
    } else if let Some(write) = unsafe { Write::of_copy((*plan).utilityStmt) } {
        (chain().handlers.written)(&write);
    }

    let next = chain().process_utility.unwrap_or(unsafe { unguarded!(standard_ProcessUtility) });
    unsafe {
        guard(|| next(plan, text, is_read_only, context, parameters, environment, receiver, completion));
    }
}
