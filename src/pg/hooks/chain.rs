//! What sbp's hooks call: its own handlers, and the hooks that were there before.

use std::sync::OnceLock;

use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog::objects::Object;
use crate::pg::ddl::reindex::Reindex;
use crate::pg::ddl::truncate::Truncate;
use crate::pg::executor::execution::Execution;
use crate::pg::executor::start::ExecutorStart;
use crate::pg::executor::write::Write;
use crate::pg::planning::filter::PartitionScan;
use crate::pg::planning::key_share::KeyShareScan;
use crate::pg::planning::query::Query;
use crate::pg::planning::scan::Scan;

/// What the extension does to a statement, in the order in which the statement meets it.
pub struct Handlers {
    /// Sees a query before it is planned, and says whether the plan is to take notes. If not, `rewrite`, `scan`
    /// and `is_remote` are not called, and the scan node is not used.
    pub prepare: fn(&mut Query) -> bool,
    /// Changes a query, once a copy has been kept for planning it again.
    pub rewrite: fn(&mut Query),
    /// Sees the scan of a partitioned table before the planner opens its partitions, unless the scan node serves it.
    pub scan: fn(&mut Scan),
    /// Says whether a table is a bin on a shard.
    pub is_remote: fn(Oid) -> bool,
    /// Sees the scan of each partition in any plan, even one that was begun before the library was loaded.
    pub partition: fn(&mut PartitionScan),
    /// Sees the scan with which a foreign key checks a reference, even if planning that has loaded the library.
    pub key_share: fn(&mut KeyShareScan),
    /// Sees a plan that has notes, before its executor starts.
    pub start: fn(&mut ExecutorStart),
    /// Sees a statement once its executor has started.
    pub execute: fn(&mut Execution),
    /// Sees a COPY FROM before it runs, and any other write before its executor ends. The latter serves even the
    /// statement that has loaded the library.
    pub written: fn(&Write),
    /// Sees a COPY FROM once it has run.
    pub copied: fn(&Write),
    /// Sees a TRUNCATE before it runs.
    pub truncate: fn(&mut Truncate),
    /// Sees a REINDEX before it runs, and may name the relations that are to be reindexed in its place.
    pub reindex: fn(&Reindex) -> Option<Vec<Oid>>,
    /// Hears of each relation that a command has created. The catalogs do not show it yet.
    pub created: fn(Oid),
    /// Sees each object that a command is about to drop for good, and has locked. The flag says whether that is
    /// done CONCURRENTLY.
    pub dropping: fn(Object, bool),
}

/// The handlers, and the hooks that were installed before sbp's.
pub(super) struct Chain {
    pub handlers: &'static Handlers,
    pub planner: pg_sys::planner_hook_type,
    pub get_relation_info: pg_sys::get_relation_info_hook_type,
    pub get_relation_stats: pg_sys::get_relation_stats_hook_type,
    pub set_rel_pathlist: pg_sys::set_rel_pathlist_hook_type,
    pub executor_start: pg_sys::ExecutorStart_hook_type,
    pub executor_end: pg_sys::ExecutorEnd_hook_type,
    pub process_utility: pg_sys::ProcessUtility_hook_type,
    pub needs_fmgr: pg_sys::needs_fmgr_hook_type,
    pub object_access: pg_sys::object_access_hook_type,
}

pub(super) static CHAIN: OnceLock<Chain> = OnceLock::new();

#[inline]
pub(super) fn chain() -> &'static Chain {
    CHAIN.get().expect("a hook is installed with its chain")
}
