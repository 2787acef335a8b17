//! The scan with which a foreign key looks for the row that it references: of one table, and FOR KEY SHARE.

use pgrx::pg_sys::{self, Oid, PlannerInfo, RangeTblEntry, RelOptInfo};

use super::term::Term;
use crate::pg::values::nodes::{items, list_of, make};
use crate::pg::values::types::{Type, Value};

/// A scan that has its paths, and whose rows are to be locked FOR KEY SHARE.
pub struct KeyShareScan {
    pub table: Oid,
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
}

impl KeyShareScan {
    /// Whether a query reads one table, and locks its rows FOR KEY SHARE.
    ///
    /// # Safety
    /// The query is being planned.
    #[inline]
    pub(in crate::pg) unsafe fn is_query(root: *mut PlannerInfo) -> bool {
        unsafe {
            let is_key_share = |mark: *mut pg_sys::PlanRowMark| {
                (*mark).strength == pg_sys::LockClauseStrength::LCS_FORKEYSHARE
            };
            items((*root).rowMarks).any(is_key_share) && (*root).simple_rel_array_size == 2
        }
    }

    /// # Safety
    /// The planner is calling `set_rel_pathlist_hook` with these arguments.
    pub(in crate::pg) unsafe fn of(
        root: *mut PlannerInfo,
        relation: *mut RelOptInfo,
        entry: *mut RangeTblEntry,
    ) -> Option<Self> {
        unsafe { Self::is_query(root).then(|| Self { table: (*entry).relid, root, relation }) }
    }

    /// Has the scan give only the rows for which `function(NULL::internal, table, ctid)` is true. That is called after
    /// all other conditions, and before the row is locked.
    pub fn require(&mut self, function: Oid) {
        let table = Term::of_value(Type::of(pg_sys::OIDOID), Value::Word(self.table.to_u32().into()));
        let none = Oid::INVALID;
        // SAFETY: the nodes are new, and are made in the planner's context. A plan takes its conditions from the
        // relation, and not from the path, and orders them by their security level and then by their cost.
        unsafe {
            let relation = &mut *self.relation;
            let column = pg_sys::SelfItemPointerAttributeNumber as i16;
            let ctid = pg_sys::makeVar(relation.relid as i32, column, pg_sys::TIDOID, -1, none, 0);
            let arguments = list_of([
                pg_sys::makeNullConst(pg_sys::INTERNALOID, -1, none).cast(),
                table.node,
                ctid.cast(),
            ]);
            let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;

            let condition = make::<pg_sys::RestrictInfo>(pg_sys::NodeTag::T_RestrictInfo);
            condition.clause =
                pg_sys::makeFuncExpr(function, pg_sys::BOOLOID, arguments, none, none, form).cast();
            condition.is_pushed_down = true;
            condition.security_level = (*self.root).qual_security_level + 1;
            condition.clause_relids = pg_sys::bms_copy(relation.relids);
            condition.required_relids = pg_sys::bms_copy(relation.relids);
            condition.norm_selec = 1.0;
            condition.outer_selec = 1.0;

            // A scan of an index has a list of its own, which may be the very same as the relation's.
            let condition = std::ptr::from_mut(condition);
            let with_condition = |list| list_of(items(list).chain([condition]));
            relation.baserestrictinfo = with_condition(relation.baserestrictinfo);
            for index in items::<pg_sys::IndexOptInfo>(relation.indexlist) {
                (*index).indrestrictinfo = with_condition((*index).indrestrictinfo);
            }
        }
    }
}
