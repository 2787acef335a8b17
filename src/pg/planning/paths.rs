//! Sees to the paths of a relation, once it has them all.

use pgrx::pg_sys::{self, RelOptInfo};

use super::state::with_current;
use crate::pg::values::nodes::items;

/// What fetching rows costs beyond having their shard aggregate them. The planner seldom knows how many there are.
const FETCHING_COST: f64 = 500.0;

/// Ends the pruning of this query level, and has a shard aggregate its rows where it can.
///
/// # Safety
/// The planner is calling `set_rel_pathlist_hook` for this relation.
pub(in crate::pg) unsafe fn on_paths(relation: *mut RelOptInfo) {
    // Every partition of this query level has its conditions by now.
    let Some(pruned) = with_current(|planning| std::mem::take(&mut planning.pruned)) else { return };
    for scan in &pruned {
        unsafe { scan.restore_whole_array() };
    }

    let is_foreign = unsafe { !(*relation).fdwroutine.is_null() };
    if is_foreign && with_current(|planning| planning.aggregates_remotely) == Some(true) {
        for path in unsafe { items::<pg_sys::Path>((*relation).pathlist) } {
            unsafe { (*path).total_cost += FETCHING_COST };
        }
    }
}
