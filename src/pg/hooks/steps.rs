//! What each hook does for a statement that may concern sbp. Each also calls the hook that was there before.

use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_sys::{self, NodeTag, Oid, ParamListInfo, PlannedStmt, PlannerInfo, QueryDesc, RelOptInfo};

use super::chain::chain;
use crate::pg::bins;
use crate::pg::bins::planner::{attempts, disguise, gates, statistics};
use crate::pg::catalog::objects::Object;
use crate::pg::catalog::tripwire;
use crate::pg::ddl::reindex::Reindex;
use crate::pg::ddl::truncate::Truncate;
use crate::pg::executor::execution::{self, Execution};
use crate::pg::executor::start::ExecutorStart;
use crate::pg::executor::write::Write;
use crate::pg::planning::ctids::unchecked;
use crate::pg::planning::filter::PartitionScan;
use crate::pg::planning::key_share::KeyShareScan;
use crate::pg::planning::query::Query;
use crate::pg::planning::{limits, notes, paths, scan, state};
use crate::pg::query::own;
use crate::pg::runtime::boundary::{guard, unguarded};
use crate::pg::runtime::variable::Variable;
use crate::pg::values::nodes::copied;

/// Whether the planner may inline functions that return sets.
static MAY_INLINE: Variable<bool> = Variable::new(true);

// SAFETY, for every hook below: the server passes what the hook's type says, and the next hook has the same type.

pub fn planner(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    let handlers = chain().handlers;
    let is_own = own::take_mark();
    tripwire::before_statement();

    let next = chain().planner.unwrap_or(unsafe { unguarded!(standard_planner) });
    let make_plan = |query| unsafe { guard(|| next(query, text, options, parameters)) };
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
    let mut unused = Some(query);
    let mut attempt = || make_plan_with_notes(unused.take().unwrap_or_else(|| unsafe { copied(original) }));
    let plan = unsafe { attempts::plan(&mut attempt) };
    if unsafe { unchecked::has_unchecked(plan) } {
        // The query of a function that is called, and not inlined, comes through this hook by itself.
        return without_inlining(|| unsafe { attempts::plan(&mut attempt) });
    }
    plan
}

/// Runs `work` while the planner inlines no function that returns a set.
fn without_inlining<T>(work: impl FnOnce() -> T) -> T {
    MAY_INLINE.with_value(false, work)
}

/// The server calls this hook before it inlines or looks up any function that is not built in. It inlines none that
/// the hook says it needs.
pub fn needs_fmgr(function: Oid) -> bool {
    tripwire::before_call(function);
    if !MAY_INLINE.get() && unsafe { pg_sys::get_func_retset(function) } {
        return true;
    }
    match chain().needs_fmgr {
        Some(next) => unsafe { guard(|| next(function)) },
        None => false,
    }
}

/// The server tells this hook of each function that an expression is about to call, and of each object that is made or
/// dropped.
pub fn object_access(
    kind: pg_sys::ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    column: c_int,
    argument: *mut c_void,
) {
    match kind {
        pg_sys::ObjectAccessType::OAT_FUNCTION_EXECUTE => tripwire::before_call(object),
        pg_sys::ObjectAccessType::OAT_POST_CREATE if class == pg_sys::RelationRelationId && column == 0 => {
            (chain().handlers.created)(object);
        }
        pg_sys::ObjectAccessType::OAT_DROP => {
            // The server calls a drop internal when it replaces the object, as a change of type does an index.
            let flags = unsafe { (*argument.cast::<pg_sys::ObjectAccessDrop>()).dropflags };
            if flags & pg_sys::PERFORM_DELETION_INTERNAL as c_int == 0 {
                let is_concurrent = flags & pg_sys::PERFORM_DELETION_CONCURRENTLY as c_int != 0;
                (chain().handlers.dropping)(Object { class, id: object, column }, is_concurrent);
            }
        }
        _ => {}
    }
    if let Some(next) = chain().object_access {
        unsafe { guard(|| next(kind, class, object, column, argument)) }
    }
}

pub fn get_relation_info(root: *mut PlannerInfo, table: Oid, has_children: bool, relation: *mut RelOptInfo) {
    if let Some(next) = chain().get_relation_info {
        unsafe { guard(|| next(root, table, has_children, relation)) };
    }
    if state::takes_notes() && unsafe { disguise::put_on(root, relation) } {
        return;
    }
    if state::is_under_way() {
        unsafe { scan::on_relation(root, table, relation, chain().handlers.scan) };
    }

    let is_leaf_partition = !has_children
        && table.to_u32() >= pg_sys::FirstNormalObjectId
        && unsafe { pg_sys::get_rel_relispartition(table) };
    if is_leaf_partition {
        let mut scan = unsafe { PartitionScan::new(root, table, (*relation).relid) };
        (chain().handlers.partition)(&mut scan);
    }
}

pub fn get_relation_stats(
    root: *mut PlannerInfo,
    entry: *mut pg_sys::RangeTblEntry,
    column: i16,
    data: *mut pg_sys::VariableStatData,
) -> bool {
    let next = chain().get_relation_stats;
    unsafe {
        next.is_some_and(|next| guard(|| next(root, entry, column, data)))
            || statistics::supply(root, entry, column, data)
    }
}

pub fn set_rel_pathlist(
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    number: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    if state::is_under_way() && state::takes_notes() {
        unsafe {
            paths::on_paths(relation);
            bins::planner::paths::replace(root, relation);
            gates::add(root, relation);
        }
    }
    if let Some(mut scan) = unsafe { KeyShareScan::of(root, relation, entry) } {
        (chain().handlers.key_share)(&mut scan);
    }
    if let Some(next) = chain().set_rel_pathlist {
        unsafe { guard(|| next(root, relation, number, entry)) };
    }
}

pub fn executor_start(query: *mut QueryDesc, flags: c_int) {
    let handlers = chain().handlers;
    tripwire::before_statement();

    let next = chain().executor_start.unwrap_or(unsafe { unguarded!(standard_ExecutorStart) });
    let mut execution = unsafe { Execution::new(query) };
    if !execution.is_of_interest() {
        return unsafe { guard(|| next(query, flags)) };
    }

    let start = unsafe { ExecutorStart::with(query, flags, handlers.start) };
    unsafe { guard(|| next(query, flags)) };
    if let Some(start) = start {
        unsafe { execution::keep(query, start) };
    }
    if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 {
        (handlers.execute)(&mut execution);
    }
}

pub fn executor_end(query: *mut QueryDesc) {
    execution::release(query);
    if let Some(write) = unsafe { Write::of(query) } {
        (chain().handlers.written)(&write);
    }
    let next = chain().executor_end.unwrap_or(unsafe { unguarded!(standard_ExecutorEnd) });
    unsafe { guard(|| next(query)) };
}

#[allow(clippy::too_many_arguments, reason = "the server sets the hook's signature")]
pub fn process_utility(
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
    }
    let copy = unsafe { Write::of_copy((*plan).utilityStmt) };
    if let Some(write) = &copy {
        (chain().handlers.written)(write);
    }

    let next = chain().process_utility.unwrap_or(unsafe { unguarded!(standard_ProcessUtility) });
    let run = |plan| unsafe {
        guard(|| next(plan, text, is_read_only, context, parameters, environment, receiver, completion));
    };
    let is_top_level = context == pg_sys::ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL;
    let reindex = unsafe { Reindex::of(plan, is_top_level) };
    match reindex.as_ref().and_then(chain().handlers.reindex) {
        Some(relations) => unsafe { Reindex::repeat(plan, &relations, run) },
        None => run(plan),
    }
    if let Some(write) = &copy {
        (chain().handlers.copied)(write);
    }
}
