//! The cursor of a `WHERE CURRENT OF`, and the tables whose rows it may be on.

use std::ptr::from_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid, PlanState, PlannerInfo};

use super::term::Term;
use crate::pg::values::nodes::{cast, make, string};
use crate::pg::values::types::{Type, Value};
use crate::pg::values::walk::{self, Step};

/// The name of a cursor, as a statement has it.
pub struct CursorName {
    /// A constant, or the variable of a function.
    pub term: Term,
    /// The value that the term has while the statement is planned, if that is known.
    pub value: Option<Term>,
}

impl CursorName {
    /// `None` unless the clause is `CURRENT OF`.
    ///
    /// # Safety
    /// The clause is an expression of the root's query.
    pub(super) unsafe fn in_clause(root: *mut PlannerInfo, clause: *mut Node) -> Option<Self> {
        unsafe {
            let current = cast::<pg_sys::CurrentOfExpr>(clause, NodeTag::T_CurrentOfExpr)?;
            if !current.cursor_name.is_null() {
                let name = std::ffi::CStr::from_ptr(current.cursor_name).to_bytes();
                let term = Term::of_value(Type::of(pg_sys::REFCURSOROID), Value::Bytes(name));
                return Some(Self { term, value: Some(term) });
            }
            let variable = make::<pg_sys::Param>(NodeTag::T_Param);
            variable.paramkind = pg_sys::ParamKind::PARAM_EXTERN;
            variable.paramid = current.cursor_param;
            variable.paramtype = pg_sys::REFCURSOROID;
            variable.paramtypmod = -1;
            let variable = from_mut(variable).cast();
            let value = Term::new(pg_sys::estimate_expression_value(root, variable));
            Some(Self { term: Term::new(variable), value: value.is_constant().then_some(value) })
        }
    }
}

/// The tables that `WHERE CURRENT OF` can ask the cursor of this constant name about. It refuses any other.
pub fn tables_under(cursor: Term) -> Vec<Oid> {
    let Some(name) = cursor.constant(false).and_then(|mut name| name.all.pop()) else { return Vec::new() };
    // SAFETY: a portal keeps its executor until it is closed or held, and then has no description of it.
    unsafe {
        let portal = pg_sys::GetPortalByName(string(name.value().bytes())).as_ref();
        let Some(query) = portal.and_then(|portal| portal.queryDesc.as_ref()) else { return Vec::new() };
        let Some(executor) = query.estate.as_ref() else { return Vec::new() };
        if executor.es_rowmarks.is_null() {
            return scanned_tables(query.planstate);
        }
        let marks = (0..executor.es_range_table_size as usize)
            .filter_map(|at| (*executor.es_rowmarks.add(at)).as_ref());
        marks
            .filter(|mark| mark.markType < pg_sys::RowMarkType::ROW_MARK_REFERENCE)
            .map(|mark| mark.relid)
            .collect()
    }
}

/// The tables of the scans that the server's `search_plan_tree` finds.
///
/// # Safety
/// The plan's executor has started.
unsafe fn scanned_tables(plan: *mut PlanState) -> Vec<Oid> {
    use NodeTag::*;
    let mut tables = Vec::new();
    unsafe {
        walk::plan(plan, |node| match (*node).type_ {
            T_AppendState | T_ResultState | T_LimitState | T_SubqueryScanState => Step::Descend,
            T_SeqScanState
            | T_SampleScanState
            | T_IndexScanState
            | T_IndexOnlyScanState
            | T_BitmapHeapScanState
            | T_TidScanState
            | T_TidRangeScanState
            | T_ForeignScanState
            | T_CustomScanState => {
                let table = (*node.cast::<pg_sys::ScanState>()).ss_currentRelation.as_ref();
                tables.extend(table.map(|table| table.rd_id));
                Step::Skip
            }
            _ => Step::Skip,
        });
    }
    tables
}
