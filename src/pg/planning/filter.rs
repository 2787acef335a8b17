//! A condition that is added to the scan of one partition, and is evaluated on this server.

use pgrx::pg_sys::{self, Oid, PlannerInfo};

use super::term::Term;
use super::trees::column_variable;
use crate::pg::values::fields::Field;
use crate::pg::values::nodes::{items, list_of};
use crate::pg::values::types::{Type, Value};

/// The scan of a partition that has no conditions yet.
pub struct PartitionScan {
    pub partition: Oid,
    root: *mut PlannerInfo,
    /// The partition's number in the range table.
    number: pg_sys::Index,
}

impl PartitionScan {
    /// # Safety
    /// The planner is calling `get_relation_info_hook` for this partition.
    pub(in crate::pg) unsafe fn new(root: *mut PlannerInfo, partition: Oid, number: pg_sys::Index) -> Self {
        Self { partition, root, number }
    }

    /// Whether the partition's rows are to be changed or locked.
    pub fn is_written(&self) -> bool {
        // SAFETY: the planner records a partition's row mark, and that it is a result relation, before it opens it.
        unsafe {
            let root = &*self.root;
            let locks_rows = |mark: *mut pg_sys::PlanRowMark| {
                (*mark).rti == self.number && (*mark).strength != pg_sys::LockClauseStrength::LCS_NONE
            };
            (*root.parse).resultRelation == self.number as i32
                || pg_sys::bms_is_member(self.number as i32, root.all_result_relids)
                || items(root.rowMarks).any(locks_rows)
        }
    }

    /// Has the scan give only the rows for which `function(NULL::internal, partition, column, is_written)` is true.
    pub fn require(&mut self, function: Oid, column: Field) {
        let variable = column_variable(self.partition, self.number as i32, column.number as i16);
        let partition = Term::of_value(Type::of(pg_sys::OIDOID), Value::Word(self.partition.to_u32().into()));
        // SAFETY: the nodes are new, and are made in the planner's context.
        let call = unsafe {
            let arguments = list_of([
                pg_sys::makeNullConst(pg_sys::INTERNALOID, -1, Oid::INVALID).cast(),
                partition.node,
                variable.cast(),
                pg_sys::makeBoolConst(self.is_written(), false),
            ]);
            let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
            pg_sys::makeFuncExpr(
                function,
                pg_sys::BOOLOID,
                arguments,
                Oid::INVALID,
                (*variable).varcollid,
                form,
            )
        };

        // SAFETY: right after this hook, the planner takes up a policy's conditions, for a table and a partition alike.
        unsafe {
            let root = &mut *self.root;
            let entry = &mut **root.simple_rte_array.add(self.number as usize);
            entry.securityQuals = pg_sys::lappend(entry.securityQuals, list_of([call]).cast());
            let levels = pg_sys::list_length(entry.securityQuals) as pg_sys::Index;
            root.qual_security_level = root.qual_security_level.max(levels);
        }
    }
}
