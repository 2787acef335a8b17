//! A function in a FROM clause, and putting a subquery in its place.

use pgrx::pg_sys::{self, Node, NodeTag, Oid, ParamListInfo, RTEKind, RangeTblEntry, TargetEntry};

use super::term::Term;
use super::trees::rewritten_query;
use crate::pg::runtime::boundary::server;
use crate::pg::sql::builder::Sql;
use crate::pg::values::nodes::{cast, copied, items, make};

/// How many outer queries [`FunctionScan::needs_fence`] looks at.
const OUTER_LEVELS: i32 = 7;

/// A single function in a FROM clause.
pub struct FunctionScan {
    pub function: Oid,
    /// The arguments, in the order in which the function declares them.
    pub arguments: Vec<Term>,
    entry: *mut RangeTblEntry,
    /// The query whose range table has the entry.
    query: *mut pg_sys::Query,
    parameters: ParamListInfo,
}

/// The call of an entry that is a single function, without WITH ORDINALITY.
///
/// # Safety
/// The entry belongs to a rewritten query, which outlives the result.
pub(super) unsafe fn only_call<'a>(entry: &RangeTblEntry) -> Option<&'a mut pg_sys::FuncExpr> {
    let is_single_function = entry.rtekind == RTEKind::RTE_FUNCTION
        && !entry.funcordinality
        && unsafe { pg_sys::list_length(entry.functions) } == 1;
    if !is_single_function {
        return None;
    }
    let function = unsafe { items::<pg_sys::RangeTblFunction>(entry.functions) }.next()?;
    unsafe { cast((*function).funcexpr, NodeTag::T_FuncExpr) }
}

impl FunctionScan {
    /// # Safety
    /// The call is the [only one](only_call) of this entry of this query, and these are the statement's parameters.
    pub(super) unsafe fn new(
        call: &pg_sys::FuncExpr,
        entry: *mut RangeTblEntry,
        query: *mut pg_sys::Query,
        parameters: ParamListInfo,
    ) -> Self {
        let arguments = unsafe { arguments_in_order(call) };
        Self { function: call.funcid, arguments, entry, query, parameters }
    }

    /// An argument as a constant, if folding its constants and the statement's parameters gives one. Otherwise the
    /// argument as it is.
    pub fn simplified(&self, argument: Term) -> Term {
        // SAFETY: the planner's state is set up as in the server's expression_planner_with_deps. What the argument
        // depends on is recorded again when the query is planned.
        let simplified = unsafe {
            let global = make::<pg_sys::PlannerGlobal>(NodeTag::T_PlannerGlobal);
            global.boundParams = self.parameters;
            let root = make::<pg_sys::PlannerInfo>(NodeTag::T_PlannerInfo);
            root.parse = self.query;
            root.glob = global;
            Term::new(server!(eval_const_expressions(&raw mut *root, copied(argument.node))))
        };
        if simplified.is_constant() { simplified } else { argument }
    }

    /// Whether a subquery in the function's place that reads this argument could become a condition of a join, and so
    /// be run for each pair of rows. Under a LIMIT, the rows of an outer query are parameters.
    pub fn needs_fence(&self, argument: Term) -> bool {
        // SAFETY: the argument is an expression, and is only read.
        let reads_level = |level| unsafe { pg_sys::contain_vars_of_level(argument.node, level) };
        // SAFETY: the query outlives `self`, and is only read.
        let has_limit = unsafe { !(*self.query).limitCount.is_null() };
        reads_level(0) || (!has_limit && (1..=OUTER_LEVELS).any(reads_level))
    }

    /// Puts a query in the function's place. It has the same columns, and starts `FROM (SELECT parameter …)`.
    pub fn replace(&self, sql: &Sql, parameter: Term) {
        let parameter_type = parameter.value_type().oid;
        // SAFETY: the entry is changed as in the server's inline_set_returning_function.
        unsafe {
            let query = rewritten_query(sql, &[parameter_type]);
            bind_parameter(query, parameter, parameter_type);

            let entry = &mut *self.entry;
            let alias = &mut *entry.eref;
            let named = pg_sys::list_length(alias.colnames) as usize;
            for column in items::<TargetEntry>((*query).targetList).skip(named) {
                alias.colnames =
                    pg_sys::lappend(alias.colnames, pg_sys::makeString((*column).resname).cast());
            }
            entry.rtekind = RTEKind::RTE_SUBQUERY;
            entry.subquery = query;
            entry.security_barrier = false;
        }
    }
}

/// Puts an expression of the function's own query in place of the first column of the first subquery of `query`.
///
/// # Safety
/// The query starts `FROM (SELECT parameter …)`, and the parameter has this type.
unsafe fn bind_parameter(query: *mut pg_sys::Query, parameter: Term, parameter_type: Oid) {
    unsafe {
        let first_entry = pg_sys::list_nth((*query).rtable, 0).cast::<RangeTblEntry>();
        let subquery = &mut *(*first_entry).subquery;

        // The expression moves two levels down: into the query, and into its subquery.
        let value = copied(parameter.node);
        pg_sys::IncrementVarSublevelsUp(value, 2, 0);
        subquery.hasSubLinks = pg_sys::checkExprHasSubLink(value);

        let column = &mut *pg_sys::list_nth(subquery.targetList, 0).cast::<TargetEntry>();
        let collation = pg_sys::exprCollation(column.expr.cast());
        let form = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
        column.expr = pg_sys::makeRelabelType(value.cast(), parameter_type, -1, collation, form).cast();
    }
}

/// The arguments of a call in the order of their declaration. Some may be given by name, but none is left out.
///
/// # Safety
/// The arguments are expressions.
unsafe fn arguments_in_order(call: &pg_sys::FuncExpr) -> Vec<Term> {
    let mut numbered = Vec::new();
    for (position, argument) in (0..).zip(unsafe { items::<Node>(call.args) }) {
        match unsafe { cast::<pg_sys::NamedArgExpr>(argument, NodeTag::T_NamedArgExpr) } {
            Some(named) => numbered.push((named.argnumber, named.arg.cast())),
            None => numbered.push((position, argument)),
        }
    }
    numbered.sort_by_key(|&(position, _)| position);
    numbered.into_iter().map(|(_, argument)| Term::new(argument)).collect()
}
