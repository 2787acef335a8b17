//! Finds among the clauses of a path those that tell the bins of its rows.

use pgrx::pg_sys::{self, Oid, Path, PlannerInfo, RelOptInfo, RestrictInfo};

use crate::pg::bins::guide::{Hint, guide};
use crate::pg::planning::conditions::Condition;
use crate::pg::values::nodes::items;

/// The clauses that each row of a path meets: those of its relation, and those of the joins that it takes values from.
///
/// # Safety
/// The path is one of a table that is being planned.
pub(super) unsafe fn clauses_of(path: *mut Path) -> Vec<*mut RestrictInfo> {
    unsafe {
        let of_joins = (*path).param_info.as_ref().map_or(std::ptr::null_mut(), |joins| joins.ppi_clauses);
        items((*(*path).parent).baserestrictinfo).chain(items(of_joins)).collect()
    }
}

/// The best hint that these clauses give for a table, or for one of its partitions. Its terms keep their values for a
/// whole scan.
///
/// # Safety
/// The clauses are of the relation, which the root is planning.
pub(super) unsafe fn find(
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    table: Oid,
    clauses: &[*mut RestrictInfo],
) -> Option<Hint> {
    unsafe {
        let number = (*relation).relid as i32;
        let is_partition = (*relation).reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL;
        let column_of = |variable: &pg_sys::Var| {
            if variable.varno != number || variable.varlevelsup != 0 || variable.varattno <= 0 {
                return None;
            }
            if !is_partition {
                return Some(variable.varattno.into());
            }
            let membership = &**(*root).append_rel_array.add(number as usize);
            Some((*membership.parent_colnos.add(variable.varattno as usize - 1)).into())
        };
        let is_usable = |condition: &Condition| {
            let term = condition.term;
            condition.column.is_some()
                && (term.is_constant()
                    || (!pg_sys::bms_is_member(number, pg_sys::pull_varnos(root, term.node))
                        && !pg_sys::contain_subplans(term.node)
                        && !term.is_volatile()))
        };
        let conditions =
            clauses.iter().flat_map(|&clause| Condition::all_in((*clause).clause.cast(), &column_of));
        let usable = Vec::from_iter(conditions.filter(is_usable));
        if usable.is_empty() { None } else { (guide().hint)(table, &usable) }
    }
}
