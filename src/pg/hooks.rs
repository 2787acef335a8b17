//! The server's hooks. Each calls the one that was there before, with no Rust frame that would have to unwind.

use std::ffi::{c_char, c_int};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, NodeTag, ParamListInfo, PlannedStmt, QueryDesc};

use super::boundary::enter;
use super::nodes::copied;
use super::{Execution, Query, Truncate};

pub struct Handlers {
    /// Before a statement is planned.
    pub plan: fn(&mut Query),
    /// Once its executor has started.
    pub execute: fn(&mut Execution),
    pub truncate: fn(&mut Truncate),
}

struct Chain {
    handlers: &'static Handlers,
    planner: pg_sys::planner_hook_type,
    start: pg_sys::ExecutorStart_hook_type,
    utility: pg_sys::ProcessUtility_hook_type,
}

static CHAIN: OnceLock<Chain> = OnceLock::new();

// Declared again so that their errors pass straight through.
unsafe extern "C-unwind" {
    fn standard_planner(
        _: *mut pg_sys::Query,
        _: *const c_char,
        _: c_int,
        _: ParamListInfo,
    ) -> *mut PlannedStmt;
    fn standard_ExecutorStart(_: *mut QueryDesc, _: c_int);
    fn standard_ProcessUtility(
        _: *mut PlannedStmt,
        _: *const c_char,
        _: bool,
        _: pg_sys::ProcessUtilityContext::Type,
        _: ParamListInfo,
        _: *mut pg_sys::QueryEnvironment,
        _: *mut pg_sys::DestReceiver,
        _: *mut pg_sys::QueryCompletion,
    );
}

pub(super) fn install(handlers: &'static Handlers) {
    use std::ptr::replace;
    // SAFETY: the library is loaded once, and a backend has one thread.
    CHAIN.get_or_init(|| unsafe {
        Chain {
            handlers,
            planner: replace(&raw mut pg_sys::planner_hook, Some(plan)),
            start: replace(&raw mut pg_sys::ExecutorStart_hook, Some(start)),
            utility: replace(&raw mut pg_sys::ProcessUtility_hook, Some(utility)),
        }
    });
}

fn chain() -> &'static Chain {
    CHAIN.get().expect("a hook is installed with its chain")
}

unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: the planner may change the query.
    unsafe {
        enter(|| (chain().handlers.plan)(&mut Query::new(query)));
        chain().planner.unwrap_or(standard_planner)(query, text, options, parameters)
    }
}

unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: the executor's state is complete once it has started.
    unsafe {
        chain().start.unwrap_or(standard_ExecutorStart)(query, flags);
        if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 {
            enter(|| (chain().handlers.execute)(&mut Execution::new(query)));
        }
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
    // SAFETY: only a copy of the command is changed.
    unsafe {
        if pgrx::is_a((*plan).utilityStmt, NodeTag::T_TruncateStmt) {
            enter(|| {
                plan = copied(plan);
                (chain().handlers.truncate)(&mut Truncate::new((*plan).utilityStmt.cast()));
            });
        }
        let next = chain().utility.unwrap_or(standard_ProcessUtility);
        next(plan, text, is_read_only, context, parameters, environment, to, completion)
    }
}
