//! Finds the places where a statement tells values apart.

use std::ptr::null_mut;

use foldhash::{HashMap, HashSet};
use pgrx::pg_sys::{self, List, Node, NodeTag, Query, WindowClause};

use super::outputs::outputs;
use crate::pg::values::nodes::{cast, items};
use crate::pg::values::walk::{self, Step};

// SAFETY, for this whole file: the statement is a rewritten query, and each node is cast to the type that its tag names.

/// Something that tells values apart: an operator or a function that gives a boolean, or a clause such as GROUP BY.
pub(super) struct Comparison {
    /// The expression that compares, or null for a clause.
    pub node: *mut Node,
    pub query: *mut Query,
    pub operands: Vec<*mut Node>,
    /// A node that is the same for comparisons that are joined by AND, as all those of a WHERE clause and its joins are.
    pub conjunction: *mut Node,
}

impl Comparison {
    fn of_clause(query: *mut Query, operands: Vec<*mut Node>) -> Self {
        Self { node: null_mut(), query, operands, conjunction: null_mut() }
    }
}

/// Collects the comparisons of a statement, whose nodes it is shown with parents first.
#[derive(Default)]
pub(super) struct ComparisonFinder {
    pub found: Vec<Comparison>,
    /// For each condition that is joined to others by AND, the node that they are all part of.
    conjunctions: HashMap<*mut Node, *mut Node>,
    /// The nodes that have been found. The parser may have put one node in two places.
    seen: HashSet<*mut Node>,
}

impl ComparisonFinder {
    /// Looks at one node of a query, apart from its children.
    pub unsafe fn visit_node(&mut self, node: *mut Node, query: *mut Query) {
        let conjunction = self.conjunctions.get(&node).copied().unwrap_or(node);
        unsafe {
            if let Some(operands) = compared_by(node) {
                if self.seen.insert(node) {
                    self.found.push(Comparison { node, query, operands, conjunction });
                }
            } else if let Some(parts) = conjuncts(node) {
                for part in parts {
                    self.conjunctions.insert(part, conjunction);
                }
            } else if let Some(call) = cast::<pg_sys::WindowFunc>(node, NodeTag::T_WindowFunc) {
                self.visit_window_function(call, query);
            } else if let Some(call) = cast::<pg_sys::Aggref>(node, NodeTag::T_Aggref) {
                self.add_clause(query, call.aggdistinct, call.args);
            }
        }
    }

    /// Adds the ORDER BY of a call's window. Every function but `row_number` treats alike the rows that are equal in it.
    unsafe fn visit_window_function(&mut self, call: &pg_sys::WindowFunc, query: *mut Query) {
        if call.winfnoid == pg_sys::F_ROW_NUMBER.into() {
            return;
        }
        unsafe {
            let mut windows = items::<WindowClause>((*query).windowClause);
            if let Some(window) = windows.find(|&window| (*window).winref == call.winref) {
                self.add_clause(query, (*window).orderClause, (*query).targetList);
            }
        }
    }

    /// Looks at the clauses of a query that compare rows: PARTITION BY, GROUP BY, DISTINCT, WITH TIES and set
    /// operations.
    pub unsafe fn visit_clauses(&mut self, query: *mut Query) {
        unsafe {
            let targets = (*query).targetList;
            for window in items::<WindowClause>((*query).windowClause) {
                self.add_clause(query, (*window).partitionClause, targets);
            }
            self.add_clause(query, (*query).groupClause, targets);
            self.add_clause(query, (*query).distinctClause, targets);
            if (*query).limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES {
                self.add_clause(query, (*query).sortClause, targets);
            }
            if compares_rows((*query).setOperations) {
                let operands = outputs(query).map(|output| (*output).expr.cast()).collect();
                self.found.push(Comparison::of_clause(query, operands));
            }
        }
    }

    /// Adds a clause that sorts or groups by these keys, which refer to `targets`, unless it has none.
    unsafe fn add_clause(&mut self, query: *mut Query, keys: *mut List, targets: *mut List) {
        let operands: Vec<_> =
            unsafe { items(keys).map(|key| pg_sys::get_sortgroupclause_expr(key, targets)).collect() };
        if !operands.is_empty() {
            self.found.push(Comparison::of_clause(query, operands));
        }
    }
}

/// Whether a tree of set operations has one that looks for duplicates, as all but UNION ALL do.
unsafe fn compares_rows(set_operations: *mut Node) -> bool {
    unsafe {
        walk::expression(set_operations, |node| {
            match cast::<pg_sys::SetOperationStmt>(node, NodeTag::T_SetOperationStmt) {
                Some(operation) if !operation.groupClauses.is_null() => Step::Stop,
                _ => Step::Descend,
            }
        })
    }
}

/// The parts of a node that must all hold: those of an AND, and the conditions of a FROM clause or an inner join.
unsafe fn conjuncts(node: *mut Node) -> Option<Vec<*mut Node>> {
    unsafe {
        if let Some(from) = cast::<pg_sys::FromExpr>(node, NodeTag::T_FromExpr) {
            return Some(items(from.fromlist).chain([from.quals]).collect());
        }
        if let Some(join) = cast::<pg_sys::JoinExpr>(node, NodeTag::T_JoinExpr) {
            return (join.jointype == pg_sys::JoinType::JOIN_INNER)
                .then(|| vec![join.larg, join.rarg, join.quals]);
        }
        let condition = cast::<pg_sys::BoolExpr>(node, NodeTag::T_BoolExpr)?;
        (condition.boolop == pg_sys::BoolExprType::AND_EXPR).then(|| items(condition.args).collect())
    }
}

/// The operands of a node that compares. `None` for any other node.
pub(super) unsafe fn compared_by(node: *mut Node) -> Option<Vec<*mut Node>> {
    use NodeTag::*;
    unsafe {
        let arguments = match (*node).type_ {
            T_OpExpr | T_FuncExpr if pg_sys::exprType(node) != pg_sys::BOOLOID => return None,
            T_OpExpr | T_DistinctExpr | T_NullIfExpr => (*node.cast::<pg_sys::OpExpr>()).args,
            T_FuncExpr => (*node.cast::<pg_sys::FuncExpr>()).args,
            T_ScalarArrayOpExpr => (*node.cast::<pg_sys::ScalarArrayOpExpr>()).args,
            T_RowCompareExpr => {
                let rows = &*node.cast::<pg_sys::RowCompareExpr>();
                return Some(items(rows.largs).chain(items(rows.rargs)).collect());
            }
            T_CaseExpr => {
                let case = &*node.cast::<pg_sys::CaseExpr>();
                // Only the form `CASE value WHEN …` compares by itself.
                if case.arg.is_null() {
                    return None;
                }
                let tests =
                    items::<pg_sys::CaseWhen>(case.args).filter_map(|when| compared_by((*when).expr.cast()));
                return Some(tests.flatten().chain([case.arg.cast()]).collect());
            }
            _ => return None,
        };
        Some(items(arguments).collect())
    }
}
