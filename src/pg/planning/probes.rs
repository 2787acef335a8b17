//! Corrects the costs of a relation's paths, once it has them all.

use pgrx::pg_sys::{self, AppendPath, NodeTag, Oid, RelOptInfo};

use super::conditions::Condition;
use super::state::with_current;
use crate::pg::values::nodes::{cast, items};

/// What fetching rows costs beyond having their shard aggregate them. The planner seldom knows how many there are.
const FETCHING_COST: f64 = 500.0;

/// A way to scan a partitioned table once for each row of another.
pub struct Probes {
    pub table: Oid,
    /// The conditions of the join, which each scan has.
    pub conditions: Vec<Condition>,
    path: *mut AppendPath,
}

/// Has `visit` see each parameterized path of a partitioned table, in a plan that takes notes.
///
/// # Safety
/// The planner is calling `set_rel_pathlist_hook` for this relation.
pub(in crate::pg) unsafe fn on_paths(relation: *mut RelOptInfo, table: Oid, visit: fn(&mut Probes)) {
    // Every partition of this query level has its conditions by now.
    let Some(pruned) = with_current(|planning| std::mem::take(&mut planning.pruned)) else { return };
    for scan in &pruned {
        unsafe { scan.restore_whole_array() };
    }

    let paths = unsafe { (*relation).pathlist };
    let is_foreign = unsafe { !(*relation).fdwroutine.is_null() };
    if is_foreign && with_current(|planning| planning.aggregates_remotely) == Some(true) {
        for path in unsafe { items::<pg_sys::Path>(paths) } {
            unsafe { (*path).total_cost += FETCHING_COST };
        }
    }

    let is_partitioned = unsafe { !(*relation).part_scheme.is_null() };
    if is_partitioned {
        for path in unsafe { items(paths) } {
            if let Some(mut probes) = unsafe { Probes::of(path, relation, table) } {
                visit(&mut probes);
            }
        }
    }
}

impl Probes {
    /// `None` unless the path is a parameterized Append.
    ///
    /// # Safety
    /// The path is one of the relation's.
    unsafe fn of(path: *mut pg_sys::Node, relation: *mut RelOptInfo, table: Oid) -> Option<Self> {
        unsafe {
            let append = cast::<AppendPath>(path, NodeTag::T_AppendPath)?;
            let join = append.path.param_info.as_ref()?;
            let clauses = items::<pg_sys::RestrictInfo>(join.ppi_clauses).map(|info| (*info).clause.cast());
            Some(Self { table, conditions: Condition::all_on(relation, clauses), path: append })
        }
    }

    /// Prices the path for reading about so many partitions each time, and passing over the others.
    pub fn reads_only(&mut self, partitions: f64) {
        // SAFETY: the path is parameterized, and so has its `param_info`.
        unsafe {
            let all = f64::from(pg_sys::list_length((*self.path).subpaths));
            let path = &mut (*self.path).path;
            if all > partitions {
                path.rows = path.rows.min((*path.param_info).ppi_rows);
                path.total_cost =
                    path.startup_cost + path.total_cost * partitions / all + all * pg_sys::cpu_tuple_cost;
            }
        }
    }
}
