//! The list of an `ON CONFLICT (…)`, before the planner looks for the indexes that it names.

use pgrx::pg_sys::{self, Node, NodeTag, Oid, RangeTblEntry};

use super::trees::column_variable;
use crate::pg::catalog::expression;
use crate::pg::values::fields::Field;
use crate::pg::values::nodes::{cast, items, make};

/// The list of an `ON CONFLICT (…)`.
pub struct ConflictTarget<'a> {
    pub table: Oid,
    query: &'a mut pg_sys::Query,
}

impl ConflictTarget<'_> {
    /// `None` unless the node is an INSERT that has such a list.
    ///
    /// # Safety
    /// The node is a rewritten query that may be changed, and outlives the result.
    pub(super) unsafe fn of(node: *mut Node) -> Option<Self> {
        let query = unsafe { cast::<pg_sys::Query>(node, NodeTag::T_Query) }?;
        let clause = unsafe { query.onConflict.as_ref() }?;
        if clause.arbiterElems.is_null() {
            return None;
        }
        let entry = unsafe { items::<RangeTblEntry>(query.rtable) }.nth(query.resultRelation as usize - 1)?;
        Some(Self { table: unsafe { (*entry).relid }, query })
    }

    /// The numbers of the columns that the list names, in expressions too.
    pub fn columns(&self) -> Vec<i64> {
        // SAFETY: the query has an ON CONFLICT clause.
        unsafe { expression::columns_in((*self.query.onConflict).arbiterElems.cast()) }
    }

    /// Adds a column of the table to the list.
    pub fn add(&mut self, column: Field) {
        let variable = column_variable(self.table, self.query.resultRelation, column.number as i16);
        // SAFETY: the query has an ON CONFLICT clause, and the column is of its table.
        unsafe {
            let element = make::<pg_sys::InferenceElem>(NodeTag::T_InferenceElem);
            element.expr = variable.cast();
            let clause = &mut *self.query.onConflict;
            clause.arbiterElems = pg_sys::lappend(clause.arbiterElems, std::ptr::from_mut(element).cast());
        }
    }
}
