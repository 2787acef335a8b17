//! Finds the plans that read a `ctid` and whose query was not checked.

use pgrx::pg_sys::{self, AclMode, RangeTblEntry};

use super::locators::{CTID, TABLEOID};
use crate::pg::planning::permissions::{Permissions, RangeTable};
use crate::pg::values::nodes::items;

/// Whether a plan scans a partitioned table for its `ctid` without its `tableoid`, and `Query::reads_ctids` has
/// not seen that. It was made before the library was loaded, or the planner has inlined a function.
pub(in crate::pg) fn is_unchecked(entry: &RangeTblEntry, permissions: &Permissions) -> bool {
    let is_only_filled =
        permissions.required & !(pg_sys::ACL_SELECT as AclMode) == pg_sys::ACL_INSERT as AclMode;
    entry.relkind as u8 == b'p'
        && !entry.funcordinality
        && !is_only_filled
        && permissions.reads(CTID)
        && !permissions.reads(TABLEOID)
}

/// Whether that is so of any table of a plan.
///
/// # Safety
/// It is a plan.
pub(in crate::pg) unsafe fn has_unchecked(plan: *mut pg_sys::PlannedStmt) -> bool {
    unsafe {
        let range_table = RangeTable::of_plan(&*plan);
        let is_it = |entry: &RangeTblEntry| {
            range_table.permissions(entry).is_some_and(|all| is_unchecked(entry, &all))
        };
        items(range_table.entries).any(|entry| is_it(&*entry))
    }
}
