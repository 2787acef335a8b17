//! Passes a LIMIT on to the shards. PostgreSQL does so only for a query on a single foreign table.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, Node, NodeTag, Oid, Plan, PlannedStmt};

use crate::pg::values::nodes::{cast, items};

/// Has each scan that a constant LIMIT reads directly, of a table that is postgres_fdw's, ask for no more rows.
///
/// # Safety
/// The plan is new, and was made in the current context.
pub(in crate::pg) unsafe fn pass_limits_on(statement: *mut PlannedStmt, is_remote: fn(Oid) -> bool) {
    unsafe {
        let tops = items::<Plan>((*statement).subplans).chain([(*statement).planTree]);
        let mut rest: Vec<_> = tops.map(|plan| (plan, None)).collect();
        while let Some((plan, most)) = rest.pop() {
            let Some(node) = plan.as_ref() else { continue };
            let most = most.filter(|_| node.qual.is_null());
            let (branches, passed) = match node.type_ {
                NodeTag::T_Limit => (vec![node.lefttree], rows_needed(&*plan.cast())),
                NodeTag::T_Result => (vec![node.lefttree], most),
                NodeTag::T_SubqueryScan => (vec![(*plan.cast::<pg_sys::SubqueryScan>()).subplan], most),
                NodeTag::T_Append => (items((*plan.cast::<pg_sys::Append>()).appendplans).collect(), most),
                NodeTag::T_MergeAppend => {
                    (items((*plan.cast::<pg_sys::MergeAppend>()).mergeplans).collect(), most)
                }
                _ => (vec![node.lefttree, node.righttree], None),
            };
            rest.extend(branches.into_iter().map(|branch| (branch, passed)));
            let Some((scan, most)) =
                cast::<pg_sys::ForeignScan>(plan.cast(), NodeTag::T_ForeignScan).zip(most)
            else {
                continue;
            };
            let entry = (scan.scan.scanrelid as usize)
                .checked_sub(1)
                .and_then(|at| items((*statement).rtable).nth(at));
            if entry.is_some_and(|it: *mut pg_sys::RangeTblEntry| is_remote((*it).relid)) {
                let query = &mut *pg_sys::list_nth(scan.fdw_private, 0).cast::<pg_sys::String>();
                let text =
                    [CStr::from_ptr(query.sval).to_bytes(), format!(" LIMIT {most}").as_bytes()].concat();
                query.sval = pg_sys::pstrdup(CString::new(text).expect("it has no NUL").as_ptr());
            }
        }
    }
}

unsafe fn rows_needed(limit: &pg_sys::Limit) -> Option<i64> {
    let number = |node: *mut Node| {
        let constant =
            unsafe { cast::<pg_sys::Const>(node, NodeTag::T_Const) }.filter(|it| !it.constisnull)?;
        Some(constant.constvalue.value() as i64).filter(|&number| number >= 0)
    };
    let skipped = if limit.limitOffset.is_null() { 0 } else { number(limit.limitOffset)? };
    number(limit.limitCount)
        .filter(|_| limit.limitOption == pg_sys::LimitOption::LIMIT_OPTION_COUNT)?
        .checked_add(skipped)
}
