//! A statement that is about to be planned.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid, ParamListInfo, RTEKind, RangeTblEntry};

use super::aggregates::Totals;
use super::conditions::Term;
use crate::pg::catalog::expression;
use crate::pg::runtime::boundary::server;
use crate::pg::sql::builder::Sql;
use crate::pg::values::fields::Field;
use crate::pg::values::nodes::{cast, copied, items, make};
use crate::pg::values::walk;

pub struct Query {
    pub(super) top: *mut pg_sys::Query,
    parameters: ParamListInfo,
    /// It is one of sbp's own.
    pub is_own: bool,
}

/// A single function in a FROM clause.
pub struct FunctionScan {
    pub function: Oid,
    pub arguments: Vec<Term>,
    entry: *mut RangeTblEntry,
    query: *mut pg_sys::Query,
    parameters: ParamListInfo,
}

/// The list of an `ON CONFLICT (…)`.
pub struct ConflictTarget<'a> {
    pub table: Oid,
    query: &'a mut pg_sys::Query,
}

impl Query {
    /// # Safety
    /// The query is rewritten, and may be changed.
    pub(in crate::pg) unsafe fn new(
        top: *mut pg_sys::Query,
        parameters: ParamListInfo,
        is_own: bool,
    ) -> Self {
        Self { top, parameters, is_own }
    }

    /// Whether `visit` is true of any entry of the range table of it or of a query within it.
    pub(super) fn any_entry(
        &self,
        mut visit: impl FnMut(*mut pg_sys::Query, &mut RangeTblEntry, usize) -> bool,
    ) -> bool {
        let mut next = Some(self.top);
        let mut pending = Vec::new();
        // SAFETY: each list is of the nodes that the parser puts there.
        unsafe {
            while let Some(query) = next {
                // Most queries have others only in their range table, and then their clauses need not be walked.
                let is_walked = (*query).hasSubLinks || !(*query).cteList.is_null();
                for (number, entry) in (1..).zip(items::<RangeTblEntry>((*query).rtable)) {
                    if !is_walked && (*entry).rtekind == RTEKind::RTE_SUBQUERY {
                        pending.push((*entry).subquery);
                    }
                    if visit(query, &mut *entry, number) {
                        return true;
                    }
                }
                if is_walked {
                    walk::query_level(query, |node| {
                        if (*node).type_ == NodeTag::T_Query {
                            pending.push(node.cast());
                        }
                    });
                }
                next = pending.pop();
            }
        }
        false
    }

    /// Whether it scans a partitioned table that is wanted, or if `any_is`, has a function that may come to.
    pub fn may_read(&self, is_wanted: impl Fn(Oid) -> bool, any_is: impl Fn() -> bool) -> bool {
        // SAFETY: reads the query.
        self.any_entry(|query, entry, number| unsafe {
            let is_only_filled = (*query).commandType == pg_sys::CmdType::CMD_INSERT
                && (*query).resultRelation as usize == number;
            match entry.rtekind {
                RTEKind::RTE_RELATION => {
                    entry.relkind as u8 == b'p' && !is_only_filled && is_wanted(entry.relid)
                }
                _ => {
                    only_call(entry).is_some_and(|it| it.funcid.to_u32() >= pg_sys::FirstNormalObjectId)
                        && any_is()
                }
            }
        })
    }

    pub fn function_scans(&mut self, is_wanted: impl Fn(Oid) -> bool) -> Vec<FunctionScan> {
        let (mut all, parameters) = (Vec::new(), self.parameters);
        // SAFETY: the arguments are expressions.
        self.any_entry(|query, entry, _| unsafe {
            if let Some(call) = only_call(entry).filter(|call| is_wanted(call.funcid)) {
                let arguments = items::<Node>(call.args).map(Term).collect::<Vec<_>>();
                let is_named = arguments.iter().any(|it| pgrx::is_a(it.0, NodeTag::T_NamedArgExpr));
                let arguments = if is_named { in_order(&arguments) } else { arguments };
                all.push(FunctionScan { function: call.funcid, arguments, entry, query, parameters });
            }
            false
        });
        all
    }

    /// Those that read nothing but a partitioned table, or a function of its rows, each with that table.
    pub fn totals(&mut self, is_wanted: impl Fn(Oid) -> bool) -> Vec<(Totals, Oid)> {
        let mut all = Vec::new();
        // SAFETY: an entry that was a function keeps the call.
        self.any_entry(|query, entry, number| unsafe {
            let function = items::<pg_sys::RangeTblFunction>(entry.functions).next();
            let table = match function.filter(|_| entry.rtekind == RTEKind::RTE_SUBQUERY) {
                Some(function) => Some(Term((*function).funcexpr).of().table()),
                None => (entry.rtekind == RTEKind::RTE_RELATION && entry.inh).then_some(entry.relid),
            };
            let table = table.filter(|&table| (*query).hasAggs && is_wanted(table));
            all.extend(table.and_then(|table| Some((Totals::of(query, number)?, table))));
            false
        });
        all
    }

    /// Those of the statement and of its WITH clause, which is the only other place for an INSERT.
    pub fn conflict_targets(&mut self) -> Vec<ConflictTarget<'_>> {
        // SAFETY: each node is cast to the type that its tag names.
        unsafe {
            let with = items::<pg_sys::CommonTableExpr>((*self.top).cteList).map(|it| (*it).ctequery);
            let target = |query| {
                let query = cast::<pg_sys::Query>(query, NodeTag::T_Query)?;
                query.onConflict.as_ref().filter(|clause| !clause.arbiterElems.is_null())?;
                let entry =
                    items::<pg_sys::RangeTblEntry>(query.rtable).nth(query.resultRelation as usize - 1)?;
                Some(ConflictTarget { table: (*entry).relid, query })
            };
            with.chain([self.top.cast()]).filter_map(target).collect()
        }
    }
}

impl ConflictTarget<'_> {
    /// The numbers of the columns that it names, in expressions too.
    pub fn columns(&self) -> Vec<i64> {
        // SAFETY: the query has the clause.
        unsafe { expression::columns_in((*self.query.onConflict).arbiterElems.cast()) }
    }

    pub fn add(&mut self, column: Field) {
        let (mut of, mut modifier, mut collation) = (Oid::INVALID, 0, Oid::INVALID);
        // SAFETY: the query has the clause, and the column is of its table.
        unsafe {
            let (clause, number) = (&mut *self.query.onConflict, column.number as i16);
            pg_sys::get_atttypetypmodcoll(self.table, number, &mut of, &mut modifier, &mut collation);
            let element = make::<pg_sys::InferenceElem>(NodeTag::T_InferenceElem);
            element.expr =
                pg_sys::makeVar(self.query.resultRelation, number, of, modifier, collation, 0).cast();
            clause.arbiterElems = pg_sys::lappend(clause.arbiterElems, std::ptr::from_mut(element).cast());
        }
    }
}

unsafe fn only_call<'a>(entry: &RangeTblEntry) -> Option<&'a mut pg_sys::FuncExpr> {
    unsafe {
        let is_alone = entry.rtekind == RTEKind::RTE_FUNCTION
            && !entry.funcordinality
            && pg_sys::list_length(entry.functions) == 1;
        let function = items::<pg_sys::RangeTblFunction>(entry.functions).next().filter(|_| is_alone)?;
        cast((*function).funcexpr, NodeTag::T_FuncExpr)
    }
}

/// Arguments of which some are given by name, and none is left out.
unsafe fn in_order(arguments: &[Term]) -> Vec<Term> {
    let numbered = |(at, it): (i32, &Term)| {
        let named = unsafe { cast::<pg_sys::NamedArgExpr>(it.0, NodeTag::T_NamedArgExpr) };
        named.map_or((at, *it), |named| (named.argnumber, Term(named.arg.cast())))
    };
    let mut all: Vec<_> = (0..).zip(arguments).map(numbered).collect();
    all.sort_by_key(|it| it.0);
    all.into_iter().map(|it| it.1).collect()
}

impl FunctionScan {
    /// An argument with its constants and the statement's parameters folded in.
    pub fn simplified(&self, argument: Term) -> Term {
        // SAFETY: as in the server's expression_planner_with_deps. What it depends on is noted again when it
        // is planned.
        unsafe {
            let (all, root) = (
                make::<pg_sys::PlannerGlobal>(NodeTag::T_PlannerGlobal),
                make::<pg_sys::PlannerInfo>(NodeTag::T_PlannerInfo),
            );
            (all.boundParams, root.parse) = (self.parameters, self.query);
            root.glob = all;
            let simple = Term(server!(eval_const_expressions(&raw mut *root, copied(argument.0))));
            if simple.is_constant() { simple } else { argument }
        }
    }

    /// Whether a subquery in its place that reads this argument could become a condition of a join, and so be run for
    /// each pair of rows. Under a LIMIT, the rows of an outer query are parameters.
    pub fn needs_fence(&self, argument: Term) -> bool {
        // SAFETY: reads the query and the expression.
        unsafe {
            let reads = |level| pg_sys::contain_vars_of_level(argument.0, level);
            reads(0) || ((*self.query).limitCount.is_null() && (1..8).any(reads))
        }
    }

    /// Puts a query in its place that has the same columns, and starts `FROM (SELECT parameter …)`.
    pub fn replace(&self, sql: &Sql, parameter: Term) {
        let ((text, _), of) = (sql.render(), [parameter.of().oid]);
        // SAFETY: as in the server's inline_set_returning_function.
        unsafe {
            let parsed = pg_sys::list_nth(pg_sys::pg_parse_query(text.as_ptr()), 0).cast();
            let queries = server!(pg_analyze_and_rewrite_fixedparams(
                parsed,
                text.as_ptr(),
                of.as_ptr(),
                1,
                null_mut()
            ));
            let query = pg_sys::list_nth(queries, 0).cast::<pg_sys::Query>();
            let given = &mut *(*pg_sys::list_nth((*query).rtable, 0).cast::<RangeTblEntry>()).subquery;
            let (value, implicit) = (copied(parameter.0), pg_sys::CoercionForm::COERCE_IMPLICIT_CAST);
            pg_sys::IncrementVarSublevelsUp(value, 2, 0);
            given.hasSubLinks = pg_sys::checkExprHasSubLink(value);
            let column = &mut *pg_sys::list_nth(given.targetList, 0).cast::<pg_sys::TargetEntry>();
            column.expr = pg_sys::makeRelabelType(
                value.cast(),
                of[0],
                -1,
                pg_sys::exprCollation(column.expr.cast()),
                implicit,
            )
            .cast();

            let (entry, added) = (&mut *self.entry, items::<pg_sys::TargetEntry>((*query).targetList));
            for column in added.skip(pg_sys::list_length((*entry.eref).colnames) as usize) {
                (*entry.eref).colnames =
                    pg_sys::lappend((*entry.eref).colnames, pg_sys::makeString((*column).resname).cast());
            }
            (entry.rtekind, entry.subquery, entry.security_barrier) = (RTEKind::RTE_SUBQUERY, query, false);
        }
    }
}
