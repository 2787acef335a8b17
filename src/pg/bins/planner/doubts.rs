//! Tells when a path of the node, though the planner has chosen it, may be far worse than a plan with the partitions.

use pgrx::pg_sys::{self, Path, PlannerInfo, RelOptInfo, RestrictInfo};

use super::{attempts, hints};
use crate::pg::bins::guide::Hint;
use crate::pg::bins::shape::Shape;
use crate::pg::values::nodes::items;

/// The planner expects less than this share of the rows to have a value that their statistics do not know.
const UNKNOWN_SHARE: f64 = 0.0002;

/// Notes what speaks against a chosen path. Nothing does against a lookup by key.
///
/// # Safety
/// The path is one of a disguised table that the root is planning.
pub(super) unsafe fn note(root: *mut PlannerInfo, path: *mut Path, shape: &Shape) {
    unsafe {
        let relation = (*path).parent;
        let is_risky = is_expected_to_be_empty(&*relation) && may_be_joined(&*root);
        if !is_risky && !shape.has_other_indexes {
            return;
        }
        let hint = hints::find(root, relation, shape.table, &hints::clauses_of(path));
        if hint.as_ref().is_some_and(|hint| hint.is_by_key) {
            return;
        }
        let is_only_by_parent = hint.is_some_and(|hint| has_every_filter(&hint, &*relation));
        attempts::with_scan(
            |scan| scan.relation == relation,
            |scan| {
                scan.is_given_up |= is_risky && !is_only_by_parent;
                scan.may_lack_index |= shape.has_other_indexes;
            },
        );
    }
}

/// Whether a relation's filters are taken to pass next to nothing. That may only mean that their values are new, since
/// autovacuum renews the statistics of the partitions and never the table's. A join that relied on it could take hours.
fn is_expected_to_be_empty(relation: &RelOptInfo) -> bool {
    !relation.baserestrictinfo.is_null() && relation.rows <= (relation.tuples * UNKNOWN_SHARE).max(1.0)
}

/// Whether a query has a join, or is a subquery whose rows are not bounded.
///
/// # Safety
/// The root's relations have their paths.
unsafe fn may_be_joined(root: &PlannerInfo) -> bool {
    let is_join = unsafe { pg_sys::bms_num_members(root.all_baserels) } > 1;
    is_join || (!root.parent_root.is_null() && root.limit_tuples < 0.0)
}

/// # Safety
/// The relation is being planned.
unsafe fn has_every_filter(hint: &Hint, relation: &RelOptInfo) -> bool {
    unsafe {
        items::<RestrictInfo>(relation.baserestrictinfo)
            .all(|filter| hint.conditions.iter().any(|condition| condition.clause == (*filter).clause.cast()))
    }
}
