//! The columns that a query gives: those of its SELECT list, or of its RETURNING clause.

use pgrx::pg_sys::{self, List, Query, TargetEntry};

use crate::pg::values::nodes::items;

/// The field of a query that has the list of its results.
///
/// # Safety
/// The pointer is to a query.
pub(super) unsafe fn output_list(query: *mut Query) -> *mut *mut List {
    unsafe {
        if (*query).commandType == pg_sys::CmdType::CMD_SELECT {
            &raw mut (*query).targetList
        } else {
            &raw mut (*query).returningList
        }
    }
}

/// The columns of a query's result, without the junk columns that only the query itself uses.
///
/// # Safety
/// The pointer is to a query.
pub(super) unsafe fn outputs(query: *mut Query) -> impl Iterator<Item = *mut TargetEntry> {
    unsafe { items::<TargetEntry>(*output_list(query)).filter(|&output| !(*output).resjunk) }
}
