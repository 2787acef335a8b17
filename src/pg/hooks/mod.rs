//! The server's hooks. They are called for every statement on every table.
//!
//! Start at [`chain`], which lists the handlers that they call. [`ways`] lets the statements that are no concern of
//! sbp's go past, and [`steps`] takes the others to those handlers.

mod chain;
mod steps;
mod ways;

use std::ptr::replace;

pub use chain::Handlers;
use chain::{CHAIN, Chain};
use pgrx::pg_sys;

use crate::pg::runtime::boundary::{callback, hook};

pub(in crate::pg) fn install(handlers: &'static Handlers) {
    // SAFETY: the library is loaded once, and a backend has one thread.
    CHAIN.get_or_init(|| unsafe {
        Chain {
            handlers,
            planner: replace(&raw mut pg_sys::planner_hook, Some(hook(ways::planner, steps::planner))),
            get_relation_info: replace(
                &raw mut pg_sys::get_relation_info_hook,
                Some(hook(ways::get_relation_info, steps::get_relation_info)),
            ),
            get_relation_stats: replace(
                &raw mut pg_sys::get_relation_stats_hook,
                Some(hook(ways::get_relation_stats, steps::get_relation_stats)),
            ),
            set_rel_pathlist: replace(
                &raw mut pg_sys::set_rel_pathlist_hook,
                Some(hook(ways::set_rel_pathlist, steps::set_rel_pathlist)),
            ),
            executor_start: replace(
                &raw mut pg_sys::ExecutorStart_hook,
                Some(hook(ways::executor_start, steps::executor_start)),
            ),
            executor_end: replace(
                &raw mut pg_sys::ExecutorEnd_hook,
                Some(hook(ways::executor_end, steps::executor_end)),
            ),
            process_utility: replace(
                &raw mut pg_sys::ProcessUtility_hook,
                Some(callback(steps::process_utility)),
            ),
            needs_fmgr: replace(&raw mut pg_sys::needs_fmgr_hook, Some(callback(steps::needs_fmgr))),
            object_access: replace(
                &raw mut pg_sys::object_access_hook,
                Some(hook(ways::object_access, steps::object_access)),
            ),
        }
    });
}
