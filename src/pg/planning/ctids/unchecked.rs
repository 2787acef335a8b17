//! Finds the plans that read a `ctid` and whose query was not checked.
//!
//! A checked entry is marked in its field `funcordinality`. The entry of a relation has no other use for that field,
//! and the plan keeps it.

use pgrx::pg_sys::{self, AclMode, RangeTblEntry};

use super::locators::{CTID, TABLEOID};
use crate::pg::planning::permissions::{Permissions, RangeTable};
use crate::pg::values::nodes::items;

/// Marks the entry of a relation whose `ctid` the planner's hook has seen being read.
pub(super) fn mark_checked(entry: &mut RangeTblEntry) {
    entry.funcordinality = true;
}

/// Whether an entry of a plan scans a partitioned table for its `ctid` without its `tableoid`, and is not marked as
/// checked. Then the plan was made before the library was loaded, or the planner has inlined a function.
pub(in crate::pg) fn is_unchecked(entry: &RangeTblEntry, permissions: &Permissions) -> bool {
    let is_marked = entry.funcordinality;
    let is_insert_target =
        permissions.required & !(pg_sys::ACL_SELECT as AclMode) == pg_sys::ACL_INSERT as AclMode;
    entry.relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE
        && !is_marked
        && !is_insert_target
        && permissions.reads(CTID)
        && !permissions.reads(TABLEOID)
}

/// Whether any entry of a plan [is unchecked](is_unchecked).
///
/// # Safety
/// The pointer is to a plan.
pub(in crate::pg) unsafe fn has_unchecked(plan: *mut pg_sys::PlannedStmt) -> bool {
    unsafe {
        let range_table = RangeTable::of_plan(&*plan);
        items::<RangeTblEntry>(range_table.entries).any(|entry| {
            range_table.permissions(&*entry).is_some_and(|permissions| is_unchecked(&*entry, &permissions))
        })
    }
}
