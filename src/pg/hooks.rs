//! The server's hooks. Each calls the one that was there before, and leaves at once if it has nothing to do.

use std::cell::Cell;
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
use super::planning::query::Query;
use super::planning::scan::{self, Probes, Scan};
use super::planning::{limits, notes, state};
use super::query::own;
use super::runtime::boundary::{callback, guard, unguarded};
use super::values::nodes::copied;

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
    pub start: fn(&mut ExecutorStart),
    /// Once that has started.
    pub execute: fn(&mut Execution),
    /// Before a COPY FROM, and before the executor of any other write ends. The latter serves even the statement
    /// that has loaded the library.
    pub written: fn(&Write),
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
    function: pg_sys::needs_fmgr_hook_type,
    access: pg_sys::object_access_hook_type,
}

static CHAIN: OnceLock<Chain> = OnceLock::new();

thread_local! {
    static MAY_INLINE: Cell<bool> = const { Cell::new(true) };
}

pub(in crate::pg) fn install(handlers: &'static Handlers) {
    use std::ptr::replace;
    // SAFETY: the library is loaded once, and a backend has one thread.
    CHAIN.get_or_init(|| unsafe {
        Chain {
            handlers,
            planner: replace(&raw mut pg_sys::planner_hook, Some(callback(plan))),
            relation: replace(&raw mut pg_sys::get_relation_info_hook, Some(callback(relation))),
            paths: replace(&raw mut pg_sys::set_rel_pathlist_hook, Some(callback(paths))),
            start: replace(&raw mut pg_sys::ExecutorStart_hook, Some(callback(start))),
            end: replace(&raw mut pg_sys::ExecutorEnd_hook, Some(callback(end))),
            utility: replace(&raw mut pg_sys::ProcessUtility_hook, Some(callback(utility))),
            function: replace(&raw mut pg_sys::needs_fmgr_hook, Some(callback(needs_function))),
            access: replace(&raw mut pg_sys::object_access_hook, Some(callback(access))),
        }
    });
}

fn chain() -> &'static Chain {
    CHAIN.get().expect("a hook is installed with its chain")
}

// SAFETY, for each of these: the server passes what the hook's type says.

fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    let handlers = chain().handlers;
    let is_own = own::take_mark();
    tripwire::before_statement();
    unsafe {
        let next = chain().planner.unwrap_or(unguarded!(standard_planner));
        let takes_notes = (handlers.prepare)(&mut Query::new(query, parameters, is_own));
        if !takes_notes && !state::is_under_way() {
            return guard(|| next(query, text, options, parameters));
        }
        let original = takes_notes.then(|| copied(query));
        let make_plan = |query: *mut pg_sys::Query| {
            notes::taking_notes(original.map(|original| (original, options)), || {
                if takes_notes {
                    (handlers.rewrite)(&mut Query::new(query, parameters, is_own));
                }
                let plan = guard(|| next(query, text, options, parameters));
                if takes_notes {
                    limits::pass_limits_on(plan, handlers.is_remote);
                }
                plan
            })
        };
        let plan = make_plan(query);
        match original {
            // The query of a function that is called, and not inlined, comes through this hook by itself.
            Some(original) if unchecked::has_unchecked(plan) => {
                without_inlining(|| make_plan(copied(original)))
            }
            _ => plan,
        }
    }
}

fn without_inlining<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            MAY_INLINE.set(self.0);
        }
    }
    let _restore = Restore(MAY_INLINE.replace(false));
    work()
}

/// The server asks this before it inlines or looks up any function that is not built in. It inlines none that a
/// hook says it needs.
fn needs_function(function: Oid) -> bool {
    tripwire::before_call(function);
    unsafe {
        (!MAY_INLINE.get() && pg_sys::get_func_retset(function))
            || chain().function.is_some_and(|next| guard(|| next(function)))
    }
}

/// Among much else, the server reports each function that an expression is about to call.
fn access(
    kind: pg_sys::ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    column: c_int,
    argument: *mut c_void,
) {
    if kind == pg_sys::ObjectAccessType::OAT_FUNCTION_EXECUTE {
        tripwire::before_call(object);
    }
    if let Some(next) = chain().access {
        unsafe { guard(|| next(kind, class, object, column, argument)) }
    }
}

fn relation(root: *mut PlannerInfo, table: Oid, has_children: bool, relation: *mut RelOptInfo) {
    unsafe {
        if let Some(next) = chain().relation {
            guard(|| next(root, table, has_children, relation));
        }
        if state::is_under_way() {
            scan::on_relation(root, table, relation, chain().handlers.scan);
        }
        if !has_children
            && table.to_u32() >= pg_sys::FirstNormalObjectId
            && pg_sys::get_rel_relispartition(table)
        {
            (chain().handlers.partition)(&mut PartitionScan::new(root, table, (*relation).relid));
        }
    }
}

fn paths(
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    number: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    unsafe {
        if state::is_under_way() {
            scan::on_paths(relation, (*entry).relid, chain().handlers.probes);
        }
        if let Some(next) = chain().paths {
            guard(|| next(root, relation, number, entry));
        }
    }
}

fn start(query: *mut QueryDesc, flags: c_int) {
    let handlers = chain().handlers;
    let is_own = own::take_mark();
    tripwire::before_statement();
    unsafe {
        let next = chain().start.unwrap_or(unguarded!(standard_ExecutorStart));
        if !Execution::new(query, is_own).is_of_interest() {
            return guard(|| next(query, flags));
        }
        let start = ExecutorStart::with(query, flags, handlers.start);
        guard(|| next(query, flags));
        if let Some(start) = start {
            execution::keep(query, start);
        }
        if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 {
            (handlers.execute)(&mut Execution::new(query, is_own));
        }
    }
}

fn end(query: *mut QueryDesc) {
    execution::release(query);
    unsafe {
        if let Some(write) = Write::of(query) {
            (chain().handlers.written)(&write);
        }
        let next = chain().end.unwrap_or(unguarded!(standard_ExecutorEnd));
        guard(|| next(query));
    }
}

#[allow(clippy::too_many_arguments)]
fn utility(
    mut plan: *mut PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    to: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    if context != pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND {
        tripwire::before_statement();
    }
    unsafe {
        if pgrx::is_a((*plan).utilityStmt, NodeTag::T_TruncateStmt) {
            plan = copied(plan);
            (chain().handlers.truncate)(&mut Truncate::new((*plan).utilityStmt.cast()));
        } else if let Some(write) = Write::of_copy((*plan).utilityStmt) {
            (chain().handlers.written)(&write);
        }
        let next = chain().utility.unwrap_or(unguarded!(standard_ProcessUtility));
        guard(|| next(plan, text, is_read_only, context, parameters, environment, to, completion));
    }
}
