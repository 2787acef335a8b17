//! Tells at a glance which calls of a hook are no concern of sbp's. Each function has the name and the arguments of
//! its hook, runs for every statement, and so must stay small.

use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_sys::{
    self, Oid, ParamListInfo, PlannedStmt, PlannerInfo, QueryDesc, RangeTblEntry, RelOptInfo,
    VariableStatData,
};

use super::chain::chain;
use crate::pg::catalog::tripwire;
use crate::pg::executor::execution::Execution;
use crate::pg::planning::key_share::KeyShareScan;
use crate::pg::planning::query::Query;
use crate::pg::planning::state;
use crate::pg::query::own;
use crate::pg::runtime::boundary::{Way, server, unguarded};

#[inline]
fn way<Pointer>(is_of_concern: bool, next: Option<Pointer>) -> Way<Pointer> {
    if is_of_concern { Way::Through } else { Way::Past(next) }
}

/// Whether sbp itself is at work, and must see the next statement whatever it is.
#[inline]
fn sees_every_statement() -> bool {
    own::is_marked() || tripwire::is_armed()
}

// SAFETY, for every function below: the server passes what the hook's type says.

#[inline]
pub fn planner(
    query: *mut pg_sys::Query,
    _text: *const c_char,
    _options: c_int,
    parameters: ParamListInfo,
) -> Way<
    unsafe extern "C-unwind" fn(*mut pg_sys::Query, *const c_char, c_int, ParamListInfo) -> *mut PlannedStmt,
> {
    let is_plain = unsafe { Query::new(query, parameters, false) }.has_only_plain_tables();
    let next = chain().planner.unwrap_or(unsafe { unguarded!(standard_planner) });
    way(!is_plain || state::is_under_way() || sees_every_statement(), Some(next))
}

#[inline]
pub fn get_relation_info(
    _root: *mut PlannerInfo,
    table: Oid,
    _has_children: bool,
    _relation: *mut RelOptInfo,
) -> Way<unsafe extern "C-unwind" fn(*mut PlannerInfo, Oid, bool, *mut RelOptInfo)> {
    let is_partition = || unsafe { server!(get_rel_relispartition(table)) };
    way(state::is_under_way() || is_partition(), chain().get_relation_info)
}

#[inline]
pub fn get_relation_stats(
    _root: *mut PlannerInfo,
    _entry: *mut RangeTblEntry,
    _column: i16,
    _data: *mut VariableStatData,
) -> Way<unsafe extern "C-unwind" fn(*mut PlannerInfo, *mut RangeTblEntry, i16, *mut VariableStatData) -> bool>
{
    way(state::is_under_way(), chain().get_relation_stats)
}

#[inline]
pub fn set_rel_pathlist(
    root: *mut PlannerInfo,
    _relation: *mut RelOptInfo,
    _number: pg_sys::Index,
    _entry: *mut RangeTblEntry,
) -> Way<unsafe extern "C-unwind" fn(*mut PlannerInfo, *mut RelOptInfo, pg_sys::Index, *mut RangeTblEntry)> {
    way(state::is_under_way() || unsafe { KeyShareScan::is_query(root) }, chain().set_rel_pathlist)
}

#[inline]
pub fn executor_start(
    query: *mut QueryDesc,
    _flags: c_int,
) -> Way<unsafe extern "C-unwind" fn(*mut QueryDesc, c_int)> {
    let is_of_interest = unsafe { Execution::new(query) }.is_of_interest();
    let next = chain().executor_start.unwrap_or(unsafe { unguarded!(standard_ExecutorStart) });
    way(is_of_interest || sees_every_statement(), Some(next))
}

#[inline]
pub fn executor_end(query: *mut QueryDesc) -> Way<unsafe extern "C-unwind" fn(*mut QueryDesc)> {
    let execution = unsafe { Execution::new(query) };
    let next = chain().executor_end.unwrap_or(unsafe { unguarded!(standard_ExecutorEnd) });
    way(execution.writes() && (execution.is_of_interest() || execution.writes_to_partition()), Some(next))
}

#[inline]
pub fn object_access(
    kind: pg_sys::ObjectAccessType::Type,
    _class: Oid,
    _object: Oid,
    _column: c_int,
    _argument: *mut c_void,
) -> Way<unsafe extern "C-unwind" fn(pg_sys::ObjectAccessType::Type, Oid, Oid, c_int, *mut c_void)> {
    use pg_sys::ObjectAccessType::{OAT_DROP, OAT_POST_CREATE};
    way(matches!(kind, OAT_POST_CREATE | OAT_DROP) || tripwire::is_armed(), chain().object_access)
}
