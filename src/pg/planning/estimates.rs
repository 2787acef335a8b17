//! Row estimates, from the planner and for it.

use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

use super::conditions::Term;
use crate::pg::calls::call::Call;
use crate::pg::sql::builder::{Sql, sql};
use crate::pg::values::datum;
use crate::pg::values::nodes::{cast, list_of};

/// How many rows the planner expects of a relation, given by its name in SQL.
pub fn expected_rows(relation: &Sql) -> f64 {
    let (sql, _) = sql!("SELECT FROM {relation}", relation).render();
    // SAFETY: one SELECT parses and rewrites to one query. All of it is in the current context.
    unsafe {
        let parsed = pg_sys::list_nth(pg_sys::pg_parse_query(sql.as_ptr()), 0).cast();
        let queries = pg_sys::pg_analyze_and_rewrite_fixedparams(parsed, sql.as_ptr(), null(), 0, null_mut());
        let plan = pg_sys::pg_plan_query(pg_sys::list_nth(queries, 0).cast(), sql.as_ptr(), 0, null_mut());
        (*(*plan).planTree).plan_rows
    }
}

/// The body of a planner support function for one that takes the usual six arguments, last.
/// `estimate` gets `parent_table` and `leaf_table`, where both are known.
pub fn support_rows(call: &mut Call, estimate: impl FnOnce(Oid, Option<Oid>) -> Option<f64>) -> Datum {
    let Some(request) = call.state::<pg_sys::Node>(0) else { return Datum::null() };
    // SAFETY: each node is cast to the type that its tag names.
    unsafe {
        if request.type_ != NodeTag::T_SupportRequestRows {
            return Datum::null();
        }
        let request = &mut *std::ptr::from_mut(request).cast::<pg_sys::SupportRequestRows>();
        if request.root.is_null() || !pgrx::is_a(request.node, NodeTag::T_FuncExpr) {
            return Datum::null();
        }
        let arguments = (*request.node.cast::<pg_sys::FuncExpr>()).args;
        let table = |from_end: i32| {
            let position =
                Some(pg_sys::list_length(arguments) - from_end).filter(|&position| position >= 0)?;
            let value =
                pg_sys::estimate_expression_value(request.root, pg_sys::list_nth(arguments, position).cast());
            let value = pgrx::is_a(value, NodeTag::T_Const).then(|| &*value.cast::<pg_sys::Const>())?;
            Some((!value.constisnull).then(|| datum::oid(value.constvalue)))
        };
        let Some(rows) = table(6).flatten().zip(table(2)).and_then(|(tree, leaves)| estimate(tree, leaves))
        else {
            return Datum::null();
        };
        request.rows = rows.max(1.0);
        std::ptr::from_mut(request).into()
    }
}

/// Estimates a long `= ANY` of this array type from some of its values. The planner would look up the statistics for every one, in
/// each partition, which takes longer than all the rest of such a query.
///
/// # Safety
/// It is a condition of a relation that has been opened.
pub(super) unsafe fn estimate_by_sample(
    root: *mut pg_sys::PlannerInfo,
    condition: *mut pg_sys::RestrictInfo,
    of: Oid,
) {
    const SAMPLE: usize = 16;
    let estimate = || unsafe {
        let clause = (*condition).clause.cast();
        let list =
            cast::<pg_sys::ScalarArrayOpExpr>(clause, NodeTag::T_ScalarArrayOpExpr).filter(|it| it.useOr)?;
        let [subject, array] = [0, 1].map(|at| pg_sys::list_nth(list.args, at).cast::<pg_sys::Node>());
        let values = (pg_sys::exprType(array) == of)
            .then(|| Term(array).constant(true))?
            .filter(|it| it.all.len() > SAMPLE)?;
        let count = values.all.len();
        let sample = Term::of_list(values.of, (0..SAMPLE).map(|at| values.all[at * count / SAMPLE].value()))?;
        let mut shorter = pg_sys::ScalarArrayOpExpr { args: list_of([subject, sample.0]), ..*list };
        let inner = pg_sys::JoinType::JOIN_INNER;
        let share =
            pg_sys::clause_selectivity(root, (&raw mut shorter).cast(), 0, inner, std::ptr::null_mut());
        Some((share * count as f64 / SAMPLE as f64).min(1.0))
    };
    estimate().inspect(|&share| unsafe { (*condition).norm_selec = share });
}
