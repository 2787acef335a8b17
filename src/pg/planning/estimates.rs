//! Row estimates, from the planner and for it.

use std::ptr::{from_mut, null, null_mut};

use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid, PlannerInfo, SupportRequestRows};

use super::term::Term;
use crate::pg::calls::call::Call;
use crate::pg::sql::builder::{Sql, sql};
use crate::pg::values::datum;
use crate::pg::values::nodes::{cast, list_of};

/// Where `parent_table` and `leaf_table` stand among a function's arguments. The last argument is 1.
const PARENT_TABLE_FROM_END: i32 = 6;
const LEAF_TABLE_FROM_END: i32 = 2;

/// How many values of a long `= ANY` its estimate is made from.
const SAMPLE_SIZE: usize = 16;

/// How many rows the planner expects of a relation, given by its name in SQL.
pub fn expected_rows(relation: &Sql) -> f64 {
    let (text, _) = sql!("SELECT FROM {relation}", relation).render();
    // SAFETY: one SELECT parses and rewrites to one query. All the trees are in the current context.
    unsafe {
        let parsed = pg_sys::list_nth(pg_sys::pg_parse_query(text.as_ptr()), 0).cast();
        let queries =
            pg_sys::pg_analyze_and_rewrite_fixedparams(parsed, text.as_ptr(), null(), 0, null_mut());
        let query = pg_sys::list_nth(queries, 0).cast();
        let plan = pg_sys::pg_plan_query(query, text.as_ptr(), 0, null_mut());
        (*(*plan).planTree).plan_rows
    }
}

/// The body of the planner support function for a function whose last arguments are the usual six.
/// `estimate` gets `parent_table` and `leaf_table`, where the planner knows both.
pub fn support_rows(call: &mut Call, estimate: impl FnOnce(Oid, Option<Oid>) -> Option<f64>) -> Datum {
    let Some(request) = call.state::<Node>(0) else { return Datum::null() };
    // SAFETY: the node is cast to the type that its tag names.
    let Some(request) = (unsafe { cast::<SupportRequestRows>(request, NodeTag::T_SupportRequestRows) })
    else {
        return Datum::null();
    };
    if request.root.is_null() {
        return Datum::null();
    }
    // SAFETY: the node is cast to the type that its tag names.
    let Some(function) = (unsafe { cast::<pg_sys::FuncExpr>(request.node, NodeTag::T_FuncExpr) }) else {
        return Datum::null();
    };

    // SAFETY: the call belongs to the query that the root is planning.
    let argument = |from_end| unsafe { TableArgument::of(request.root, function, from_end) };
    let rows = match (argument(PARENT_TABLE_FROM_END), argument(LEAF_TABLE_FROM_END)) {
        (TableArgument::Table(parents), TableArgument::Table(leaves)) => estimate(parents, Some(leaves)),
        (TableArgument::Table(parents), TableArgument::Null) => estimate(parents, None),
        _ => None,
    };
    let Some(rows) = rows else { return Datum::null() };
    request.rows = rows.max(1.0);
    from_mut(request).into()
}

/// What the planner knows of an argument that names a table.
enum TableArgument {
    Unknown,
    Null,
    Table(Oid),
}

impl TableArgument {
    /// # Safety
    /// The call belongs to the query that `root` is planning.
    unsafe fn of(root: *mut PlannerInfo, call: &pg_sys::FuncExpr, from_end: i32) -> Self {
        let position = unsafe { pg_sys::list_length(call.args) } - from_end;
        if position < 0 {
            return Self::Unknown;
        }
        let value =
            unsafe { pg_sys::estimate_expression_value(root, pg_sys::list_nth(call.args, position).cast()) };
        match unsafe { cast::<pg_sys::Const>(value, NodeTag::T_Const) } {
            None => Self::Unknown,
            Some(constant) if constant.constisnull => Self::Null,
            Some(constant) => Self::Table(datum::oid(constant.constvalue)),
        }
    }
}

/// If a condition is a long `= ANY` of this array type, estimates it from some of its values. The planner would look
/// up the statistics for every value, in each partition, which takes longer than all the rest of such a query.
///
/// # Safety
/// The condition belongs to a relation that has been opened.
pub(super) unsafe fn estimate_by_sample(
    root: *mut PlannerInfo,
    condition: *mut pg_sys::RestrictInfo,
    array_type: Oid,
) {
    unsafe {
        if let Some(selectivity) = sampled_selectivity(root, (*condition).clause.cast(), array_type) {
            (*condition).norm_selec = selectivity;
        }
    }
}

/// The share of the rows that meet a clause. `None` unless it is a long, constant `= ANY` of this array type.
///
/// # Safety
/// The clause belongs to a relation that has been opened.
unsafe fn sampled_selectivity(root: *mut PlannerInfo, clause: *mut Node, array_type: Oid) -> Option<f64> {
    let list = unsafe { cast::<pg_sys::ScalarArrayOpExpr>(clause, NodeTag::T_ScalarArrayOpExpr) }?;
    if !list.useOr {
        return None;
    }
    let subject = unsafe { pg_sys::list_nth(list.args, 0) }.cast::<Node>();
    let array = unsafe { pg_sys::list_nth(list.args, 1) }.cast::<Node>();
    if unsafe { pg_sys::exprType(array) } != array_type {
        return None;
    }
    let values = Term::new(array).constant(true)?;
    let count = values.all.len();
    if count <= SAMPLE_SIZE {
        return None;
    }

    let evenly_spaced = (0..SAMPLE_SIZE).map(|at| values.all[at * count / SAMPLE_SIZE].value());
    let sample = Term::of_list(values.of, evenly_spaced)?;
    let mut shorter = pg_sys::ScalarArrayOpExpr { args: list_of([subject, sample.node]), ..*list };
    let share = unsafe {
        pg_sys::clause_selectivity(
            root,
            (&raw mut shorter).cast(),
            0,
            pg_sys::JoinType::JOIN_INNER,
            null_mut(),
        )
    };
    Some((share * count as f64 / SAMPLE_SIZE as f64).min(1.0))
}
