//! A condition that is added to the scan of one partition, and is evaluated on this server.

use pgrx::pg_sys::{self, Oid, PlannerInfo};

use super::conditions::Term;
use crate::pg::values::fields::Field;
use crate::pg::values::nodes::{items, list_of};
use crate::pg::values::types::{Type, Value};

/// The scan of a partition that has no conditions yet.
pub struct PartitionScan {
    pub partition: Oid,
    root: *mut PlannerInfo,
    number: pg_sys::Index,
}

impl PartitionScan {
    /// # Safety
    /// For `get_relation_info_hook`.
    pub(in crate::pg) unsafe fn new(root: *mut PlannerInfo, partition: Oid, number: pg_sys::Index) -> Self {
        Self { partition, root, number }
    }

    /// Whether its rows are to be changed or locked.
    pub fn is_written(&self) -> bool {
        // SAFETY: the planner notes both for a partition before it opens it.
        unsafe {
            let root = &*self.root;
            let locks = |mark: *mut pg_sys::PlanRowMark| {
                (*mark).rti == self.number && (*mark).strength != pg_sys::LockClauseStrength::LCS_NONE
            };
            (*root.parse).resultRelation == self.number as i32
                || pg_sys::bms_is_member(self.number as i32, root.all_result_relids)
                || items(root.rowMarks).any(locks)
        }
    }

    /// Has it give only the rows for which `function(NULL::internal, partition, column, is_written)` is true.
    pub fn require(&mut self, function: Oid, column: Field) {
        let (mut of, mut modifier, mut collation) = (Oid::INVALID, 0, Oid::INVALID);
        let constant = |of, word| Term::of_value(Type::of(of), Value::Word(word)).0;
        // SAFETY: the planner takes up a policy's conditions for a table and for a partition alike, right after this.
        unsafe {
            let (root, number) = (&mut *self.root, column.number as i16);
            pg_sys::get_atttypetypmodcoll(self.partition, number, &mut of, &mut modifier, &mut collation);
            let arguments = list_of([
                pg_sys::makeNullConst(pg_sys::INTERNALOID, -1, Oid::INVALID).cast(),
                constant(pg_sys::OIDOID, self.partition.to_u32().into()),
                pg_sys::makeVar(self.number as _, number, of, modifier, collation, 0).cast(),
                pg_sys::makeBoolConst(self.is_written(), false),
            ]);
            let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
            let call =
                pg_sys::makeFuncExpr(function, pg_sys::BOOLOID, arguments, Oid::INVALID, collation, form);
            let entry = &mut **root.simple_rte_array.add(self.number as usize);
            entry.securityQuals = pg_sys::lappend(entry.securityQuals, list_of([call]).cast());
            root.qual_security_level =
                root.qual_security_level.max(pg_sys::list_length(entry.securityQuals) as _);
        }
    }
}
