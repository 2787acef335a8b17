//! Traces the operands of a comparison back to the columns of tables that they are computed from.

use foldhash::HashSet;
use pgrx::pg_sys::{self, List, Node, NodeTag, Query, RTEKind, RangeTblEntry, SubLinkType, TargetEntry};

use super::comparisons::{Comparison, compared_by};
use super::outputs::outputs;
use super::scopes::{ScopedEntry, ScopedNode, Scopes};
use crate::pg::values::nodes::items;
use crate::pg::values::walk::{self, Step};

// SAFETY, for this whole file: the statement is a rewritten query, and each node is cast to the type that its tag names.

/// The column number that stands for all columns, as it does in a variable for a whole row.
const ALL_COLUMNS: i32 = 0;

/// A column of a table that a query scans.
#[derive(Clone, Copy)]
pub(super) struct Column {
    pub query: *mut Query,
    pub entry: *mut RangeTblEntry,
    /// The number of the entry in the query's range table.
    pub entry_number: i32,
    /// The number of the column in its table.
    pub number: i32,
}

/// The columns of tables that the operands of a comparison are computed from, through any subqueries.
pub(super) unsafe fn columns_in(comparison: &Comparison, scopes: &Scopes) -> Vec<Column> {
    let operands = comparison.operands.iter().map(|&node| ScopedNode { node, query: comparison.query });
    let mut tracer = Tracer { scopes, columns: Vec::new(), pending: operands.collect() };
    let mut seen = HashSet::default();
    while let Some(value) = tracer.pending.pop() {
        if seen.insert(value) {
            unsafe { walk::expression(value.node, |node| tracer.visit(node, value.query)) };
        }
    }
    tracer.columns
}

struct Tracer<'a> {
    scopes: &'a Scopes,
    /// The columns that have been reached.
    columns: Vec<Column>,
    /// The expressions that are still to be traced.
    pending: Vec<ScopedNode>,
}

impl Tracer<'_> {
    /// Adds the column that one node is, or the expressions that it stands for.
    unsafe fn visit(&mut self, node: *mut Node, query: *mut Query) -> Step {
        unsafe {
            match (*node).type_ {
                NodeTag::T_Var => self.add_variable(&*node.cast(), query),
                NodeTag::T_Param => {
                    if let Some(&source) = self.scopes.parameters.get(&node) {
                        self.add_results(source, (*node.cast::<pg_sys::Param>()).paramid);
                    }
                }
                NodeTag::T_SubLink => {
                    let link = &*node.cast::<pg_sys::SubLink>();
                    if matches!(link.subLinkType, SubLinkType::EXPR_SUBLINK | SubLinkType::ARRAY_SUBLINK) {
                        self.add_results(link.subselect.cast(), 1);
                    }
                }
                NodeTag::T_Aggref => self.add_arguments(&*node.cast(), query),
                NodeTag::T_NullTest => {}
                // A comparison within an operand is judged by itself, but these two give one of their operands back.
                NodeTag::T_CaseExpr | NodeTag::T_NullIfExpr => return Step::Descend,
                _ if compared_by(node).is_some() => {}
                _ => return Step::Descend,
            }
        }
        Step::Skip
    }

    unsafe fn add_variable(&mut self, variable: &pg_sys::Var, query: *mut Query) {
        let number = i32::from(variable.varattno);
        let read = unsafe { self.scopes.entry_of(variable, query) };
        if unsafe { (*read.entry).rtekind } == RTEKind::RTE_RELATION {
            self.columns.push(Column {
                query: read.query,
                entry: read.entry,
                entry_number: variable.varno,
                number,
            });
        } else if let Some(source) = unsafe { self.scopes.source_of(read) } {
            unsafe { self.add_results(source, number) };
        } else {
            unsafe { self.add_definition(read, number) };
        }
    }

    /// Adds the arguments of an aggregate, unless it only counts them.
    unsafe fn add_arguments(&mut self, call: &pg_sys::Aggref, query: *mut Query) {
        if call.aggfnoid == pg_sys::F_COUNT_ANY.into() {
            return;
        }
        for argument in unsafe { items::<TargetEntry>(call.args) } {
            if !unsafe { (*argument).resjunk } {
                self.pending.push(ScopedNode { node: argument.cast(), query });
            }
        }
    }

    /// Adds what a column of an entry is computed from, where the entry reads neither a table nor a query.
    unsafe fn add_definition(&mut self, ScopedEntry { entry, query }: ScopedEntry, number: i32) {
        let entry = unsafe { &*entry };
        let column_of = |list: *mut List| -> *mut Node {
            if number == ALL_COLUMNS {
                list.cast()
            } else {
                unsafe { pg_sys::list_nth(list, number - 1) }.cast()
            }
        };
        let node = match entry.rtekind {
            RTEKind::RTE_JOIN => column_of(entry.joinaliasvars),
            #[cfg(feature = "pg18")]
            RTEKind::RTE_GROUP => column_of(entry.groupexprs),
            RTEKind::RTE_FUNCTION => entry.functions.cast(),
            RTEKind::RTE_TABLEFUNC => entry.tablefunc.cast(),
            RTEKind::RTE_VALUES => entry.values_lists.cast(),
            _ => return,
        };
        self.pending.push(ScopedNode { node, query });
    }

    /// Adds one column of a query's result, or all of them. The columns of a union are those of its branches.
    unsafe fn add_results(&mut self, query: *mut Query, number: i32) {
        let mut queries = vec![query];
        while let Some(query) = queries.pop() {
            unsafe {
                if (*query).setOperations.is_null() {
                    for output in outputs(query) {
                        if number == ALL_COLUMNS || i32::from((*output).resno) == number {
                            self.pending.push(ScopedNode { node: (*output).expr.cast(), query });
                        }
                    }
                } else {
                    let branches = items::<RangeTblEntry>((*query).rtable).map(|entry| (*entry).subquery);
                    queries.extend(branches.filter(|branch| !branch.is_null()));
                }
            }
        }
    }
}
