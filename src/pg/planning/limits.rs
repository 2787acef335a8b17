//! Passes a LIMIT on to the shards. PostgreSQL does so only for a query on a single foreign table.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, ForeignScan, Node, NodeTag, Oid, Plan, PlannedStmt, RangeTblEntry};

use crate::pg::values::nodes::{cast, items};

/// The name of the node that gives the rows of one partition, or none.
pub(in crate::pg) const GATE: &CStr = c"Bin Gate";

/// A node of a plan that is still to be visited.
struct Pending {
    /// Null where the parent has no such child.
    plan: *mut Plan,
    /// The most rows that the parent reads from the node, if that is known.
    limit: Option<i64>,
}

/// Has each foreign scan that a constant LIMIT reads directly ask for no more rows than are needed, if `is_remote` says
/// that its table is postgres_fdw's.
///
/// # Safety
/// The plan is new, and was made in the current context.
pub(in crate::pg) unsafe fn pass_limits_on(statement: *mut PlannedStmt, is_remote: fn(Oid) -> bool) {
    let statement = unsafe { &*statement };
    let tops = unsafe { items::<Plan>(statement.subplans) }.chain([statement.planTree]);
    let mut pending: Vec<_> = tops.map(|plan| Pending { plan, limit: None }).collect();

    while let Some(Pending { plan, limit }) = pending.pop() {
        let Some(node) = (unsafe { plan.as_ref() }) else { continue };
        // A node that filters may have to read any number of rows.
        let limit = if node.qual.is_null() { limit } else { None };
        unsafe { push_children(plan, limit, &mut pending) };

        if let Some(limit) = limit
            && let Some(scan) = unsafe { cast::<ForeignScan>(plan.cast(), NodeTag::T_ForeignScan) }
            && let Some(table) = unsafe { scanned_table(scan, statement) }
            && is_remote(table)
        {
            unsafe { append_limit(scan, limit) };
        }
    }
}

// SAFETY, for the functions below: each node belongs to such a plan, and is cast to the type that its tag names.

/// Adds the children of a node that gives at most `limit` rows, each with the limit that follows for it.
unsafe fn push_children(plan: *mut Plan, limit: Option<i64>, pending: &mut Vec<Pending>) {
    let mut push = |plan, limit| pending.push(Pending { plan, limit });
    unsafe {
        match (*plan).type_ {
            NodeTag::T_Limit => push((*plan).lefttree, rows_needed(&*plan.cast())),
            NodeTag::T_Result => push((*plan).lefttree, limit),
            NodeTag::T_SubqueryScan => push((*plan.cast::<pg_sys::SubqueryScan>()).subplan, limit),
            NodeTag::T_Append => {
                for child in items((*plan.cast::<pg_sys::Append>()).appendplans) {
                    push(child, limit);
                }
            }
            NodeTag::T_MergeAppend => {
                for child in items((*plan.cast::<pg_sys::MergeAppend>()).mergeplans) {
                    push(child, limit);
                }
            }
            // Other extensions' nodes may read any number of rows.
            NodeTag::T_CustomScan => {
                let custom = &*plan.cast::<pg_sys::CustomScan>();
                let is_gate = CStr::from_ptr((*custom.methods).CustomName) == GATE;
                for child in items(custom.custom_plans) {
                    push(child, limit.filter(|_| is_gate));
                }
            }
            _ => {
                push((*plan).lefttree, None);
                push((*plan).righttree, None);
            }
        }
    }
}

/// The most rows that a Limit node reads. `None` unless its LIMIT and OFFSET are constant, and it has no WITH TIES.
unsafe fn rows_needed(limit: &pg_sys::Limit) -> Option<i64> {
    if limit.limitOption != pg_sys::LimitOption::LIMIT_OPTION_COUNT {
        return None;
    }
    let skipped = if limit.limitOffset.is_null() { 0 } else { unsafe { constant_count(limit.limitOffset) }? };
    let given = unsafe { constant_count(limit.limitCount) }?;
    given.checked_add(skipped)
}

/// The value of a LIMIT or an OFFSET, if it is a constant that is neither NULL nor negative.
unsafe fn constant_count(node: *mut Node) -> Option<i64> {
    let constant = unsafe { cast::<pg_sys::Const>(node, NodeTag::T_Const) }?;
    let count = constant.constvalue.value() as i64;
    if constant.constisnull || count < 0 { None } else { Some(count) }
}

/// The table that a foreign scan reads. `None` for a join or an aggregate, which has no entry of its own.
unsafe fn scanned_table(scan: &ForeignScan, statement: &PlannedStmt) -> Option<Oid> {
    let position = (scan.scan.scanrelid as usize).checked_sub(1)?;
    let entry = unsafe { items::<RangeTblEntry>(statement.rtable) }.nth(position)?;
    Some(unsafe { (*entry).relid })
}

/// Adds a LIMIT to the query of a scan of postgres_fdw's, which is the first item of its private list.
unsafe fn append_limit(scan: &mut ForeignScan, limit: i64) {
    let query = unsafe { &mut *pg_sys::list_nth(scan.fdw_private, 0).cast::<pg_sys::String>() };
    let mut text = unsafe { CStr::from_ptr(query.sval) }.to_bytes().to_vec();
    text.extend_from_slice(format!(" LIMIT {limit}").as_bytes());
    let text = CString::new(text).expect("it has no NUL");
    query.sval = unsafe { pg_sys::pstrdup(text.as_ptr()) };
}
