//! The queries of a statement, its comparisons, and which columns a compared value is computed from.

use foldhash::{HashMap, HashSet};
use pgrx::pg_sys::{
    self, CommonTableExpr, List, Node, NodeTag, Query, RTEKind, RangeTblEntry, SubLinkType, TargetEntry,
};

use crate::pg::values::name::name_at;
use crate::pg::values::nodes::{cast, items};
use crate::pg::values::walk::{self, Step};

/// An expression, with the query that its variables are read in.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Value {
    pub node: *mut Node,
    pub query: *mut Query,
}

/// Something that tells values apart: an operator or a function that gives a boolean, or a clause such as GROUP BY.
pub(super) struct Comparison {
    /// Null for a clause.
    pub node: *mut Node,
    pub query: *mut Query,
    pub operands: Vec<*mut Node>,
    /// It is the same for comparisons that are joined by AND, as all those of a WHERE clause and its joins are.
    pub conjunction: *mut Node,
}

/// A column of a table that a query scans.
#[derive(Clone, Copy)]
pub(super) struct Column {
    pub query: *mut Query,
    pub entry: *mut RangeTblEntry,
    /// That of the entry in the query's range table.
    pub position: i32,
    pub number: i32,
}

#[derive(Default)]
pub(super) struct Scopes {
    pub comparisons: Vec<Comparison>,
    queries: Vec<*mut Query>,
    outer: HashMap<*mut Query, *mut Query>,
    /// For each parameter that stands for a column of a subquery, as in `IN`, that subquery.
    pub parameters: HashMap<*mut Node, *mut Query>,
    whole_rows: Vec<Value>,
    /// For each condition that is joined to others by AND, what they are all part of.
    conjunctions: HashMap<*mut Node, *mut Node>,
    compared: HashSet<*mut Node>,
}

impl Comparison {
    fn of_clause(query: *mut Query, operands: Vec<*mut Node>) -> Self {
        Self { node: std::ptr::null_mut(), query, operands, conjunction: std::ptr::null_mut() }
    }
}

// SAFETY, for all here: the statement is a rewritten query, and each node is cast to the type that its tag names.

impl Scopes {
    pub unsafe fn of(top: *mut Query) -> Self {
        let mut scopes = Self::default();
        let mut pending = vec![top];
        while let Some(query) = pending.pop() {
            scopes.queries.push(query);
            unsafe {
                scopes.add_clauses(query);
                walk::query_level(query, |node| {
                    if (*node).type_ == NodeTag::T_Query {
                        scopes.outer.insert(node.cast(), query);
                        pending.push(node.cast());
                    } else {
                        scopes.add(Value { node, query });
                    }
                });
            }
        }
        scopes
    }

    unsafe fn add(&mut self, Value { node, query }: Value) {
        unsafe {
            let conjunction = self.conjunctions.get(&node).copied().unwrap_or(node);
            if let Some(operands) = compared_by(node) {
                // The parser may have put one node in two places.
                if self.compared.insert(node) {
                    self.comparisons.push(Comparison { node, query, operands, conjunction });
                }
            } else if let Some(all) = conjuncts(node) {
                self.conjunctions.extend(all.into_iter().map(|conjunct| (conjunct, conjunction)));
            } else if let Some(call) = cast::<pg_sys::WindowFunc>(node, NodeTag::T_WindowFunc) {
                // Any other treats alike the rows that are equal in its order.
                if call.winfnoid != pg_sys::F_ROW_NUMBER.into() {
                    let mut windows = items::<pg_sys::WindowClause>((*query).windowClause);
                    if let Some(window) = windows.find(|&window| (*window).winref == call.winref) {
                        self.add_clause(query, (*window).orderClause, (*query).targetList);
                    }
                }
            } else if cast::<pg_sys::Var>(node, NodeTag::T_Var).is_some_and(|variable| variable.varattno == 0)
            {
                self.whole_rows.push(Value { node, query });
            } else if let Some(call) = cast::<pg_sys::Aggref>(node, NodeTag::T_Aggref) {
                self.add_clause(query, call.aggdistinct, call.args);
            } else if let Some(link) = cast::<pg_sys::SubLink>(node, NodeTag::T_SubLink) {
                walk::expression(link.testexpr, |node| {
                    let parameter = cast::<pg_sys::Param>(node, NodeTag::T_Param);
                    if parameter
                        .is_some_and(|parameter| parameter.paramkind == pg_sys::ParamKind::PARAM_SUBLINK)
                    {
                        self.parameters.insert(node, link.subselect.cast());
                    }
                    if (*node).type_ == NodeTag::T_SubLink { Step::Skip } else { Step::Descend }
                });
            }
        }
    }

    unsafe fn add_clauses(&mut self, query: *mut Query) {
        unsafe {
            let windows =
                items::<pg_sys::WindowClause>((*query).windowClause).map(|window| (*window).partitionClause);
            for keys in windows.chain([(*query).groupClause, (*query).distinctClause]) {
                self.add_clause(query, keys, (*query).targetList);
            }
            if (*query).limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES {
                self.add_clause(query, (*query).sortClause, (*query).targetList);
            }
            let removes_duplicates = walk::expression((*query).setOperations, |node| {
                match cast::<pg_sys::SetOperationStmt>(node, NodeTag::T_SetOperationStmt) {
                    Some(operation) if !operation.groupClauses.is_null() => Step::Stop,
                    _ => Step::Descend,
                }
            });
            if removes_duplicates {
                let operands = outputs(query).map(|output| (*output).expr.cast()).collect();
                self.comparisons.push(Comparison::of_clause(query, operands));
            }
        }
    }

    unsafe fn add_clause(&mut self, query: *mut Query, keys: *mut List, targets: *mut List) {
        let operands: Vec<_> =
            unsafe { items(keys).map(|key| pg_sys::get_sortgroupclause_expr(key, targets)).collect() };
        if !operands.is_empty() {
            self.comparisons.push(Comparison::of_clause(query, operands));
        }
    }

    fn above(&self, query: *mut Query, levels: u32) -> *mut Query {
        (0..levels).fold(query, |query, _| self.outer[&query])
    }

    /// The entry that a variable reads, and the query that has it.
    pub unsafe fn entry_of(
        &self,
        variable: &pg_sys::Var,
        query: *mut Query,
    ) -> (*mut RangeTblEntry, *mut Query) {
        let query = self.above(query, variable.varlevelsup);
        (unsafe { pg_sys::list_nth((*query).rtable, variable.varno - 1) }.cast(), query)
    }

    /// The item of a WITH clause that an entry of a query reads, if it reads one.
    pub unsafe fn cte_of(
        &self,
        entry: *mut RangeTblEntry,
        query: *mut Query,
    ) -> Option<*mut CommonTableExpr> {
        unsafe {
            if (*entry).rtekind != RTEKind::RTE_CTE {
                return None;
            }
            let mut candidates = items::<CommonTableExpr>((*self.above(query, (*entry).ctelevelsup)).cteList);
            candidates.find(|&cte| name_at((*cte).ctename) == name_at((*entry).ctename))
        }
    }

    /// The query whose rows an entry has, if it is a subquery or reads a WITH clause.
    pub unsafe fn source_of(&self, entry: *mut RangeTblEntry, query: *mut Query) -> Option<*mut Query> {
        unsafe {
            if (*entry).rtekind == RTEKind::RTE_SUBQUERY {
                return Some((*entry).subquery);
            }
            Some((*self.cte_of(entry, query)?).ctequery.cast())
        }
    }

    /// The entries that have the rows of a query, each with the query that it is in.
    pub unsafe fn readers_of(&self, source: *mut Query) -> Vec<(*mut RangeTblEntry, *mut Query)> {
        unsafe {
            let entries = self
                .queries
                .iter()
                .flat_map(|&query| items((*query).rtable).map(move |entry| (entry, query)));
            entries.filter(|&(entry, query)| self.source_of(entry, query) == Some(source)).collect()
        }
    }

    /// Whether the rows of a query are read as records anywhere, which one more column would change.
    pub unsafe fn is_read_whole(&self, source: *mut Query) -> bool {
        self.whole_rows.iter().any(|row| unsafe {
            let (entry, query) = self.entry_of(&*row.node.cast(), row.query);
            self.source_of(entry, query) == Some(source)
        })
    }

    /// The columns of tables that the operands of a comparison are computed from, through any subqueries.
    pub unsafe fn columns_in(&self, comparison: &Comparison) -> Vec<Column> {
        let mut columns = Vec::new();
        let mut seen = HashSet::default();
        let mut pending: Vec<_> =
            comparison.operands.iter().map(|&node| Value { node, query: comparison.query }).collect();
        while let Some(value) = pending.pop() {
            if seen.insert(value) {
                unsafe {
                    walk::expression(value.node, |node| {
                        self.trace(Value { node, ..value }, &mut columns, &mut pending)
                    })
                };
            }
        }
        columns
    }

    /// Adds the column that one node is, or the values that it stands for.
    unsafe fn trace(
        &self,
        Value { node, query }: Value,
        columns: &mut Vec<Column>,
        pending: &mut Vec<Value>,
    ) -> Step {
        unsafe {
            match (*node).type_ {
                NodeTag::T_Var => {
                    let variable = &*node.cast::<pg_sys::Var>();
                    let (entry, query) = self.entry_of(variable, query);
                    let number = i32::from(variable.varattno);
                    if (*entry).rtekind == RTEKind::RTE_RELATION {
                        columns.push(Column { query, entry, position: variable.varno, number });
                    } else {
                        pending.extend(self.definitions(entry, query, number));
                    }
                }
                NodeTag::T_Param => {
                    if let Some(&source) = self.parameters.get(&node) {
                        pending.extend(results(source, (*node.cast::<pg_sys::Param>()).paramid));
                    }
                }
                NodeTag::T_SubLink => {
                    let link = &*node.cast::<pg_sys::SubLink>();
                    if [SubLinkType::EXPR_SUBLINK, SubLinkType::ARRAY_SUBLINK].contains(&link.subLinkType) {
                        pending.extend(results(link.subselect.cast(), 1));
                    }
                }
                NodeTag::T_Aggref => {
                    let call = &*node.cast::<pg_sys::Aggref>();
                    if call.aggfnoid != pg_sys::F_COUNT_ANY.into() {
                        let arguments =
                            items::<TargetEntry>(call.args).filter(|&argument| !(*argument).resjunk);
                        pending.extend(arguments.map(|argument| Value { node: argument.cast(), query }));
                    }
                }
                NodeTag::T_NullTest => {}
                // A comparison within it is judged by itself, but these two give an operand back.
                NodeTag::T_CaseExpr | NodeTag::T_NullIfExpr => return Step::Descend,
                _ if compared_by(node).is_some() => {}
                _ => return Step::Descend,
            }
            Step::Skip
        }
    }

    /// What a column of an entry is computed from. Number 0 stands for all of them.
    unsafe fn definitions(&self, entry: *mut RangeTblEntry, query: *mut Query, number: i32) -> Vec<Value> {
        unsafe {
            if let Some(source) = self.source_of(entry, query) {
                return results(source, number);
            }
            let column_of = |list: *mut List| {
                if number == 0 { list.cast() } else { pg_sys::list_nth(list, number - 1).cast() }
            };
            let node = match (*entry).rtekind {
                RTEKind::RTE_JOIN => column_of((*entry).joinaliasvars),
                #[cfg(feature = "pg18")]
                RTEKind::RTE_GROUP => column_of((*entry).groupexprs),
                RTEKind::RTE_FUNCTION => (*entry).functions.cast(),
                RTEKind::RTE_TABLEFUNC => (*entry).tablefunc.cast(),
                RTEKind::RTE_VALUES => (*entry).values_lists.cast(),
                _ => return Vec::new(),
            };
            vec![Value { node, query }]
        }
    }
}

/// The list that gives the result of a query.
pub(super) unsafe fn output_list(query: *mut Query) -> *mut *mut List {
    unsafe {
        if (*query).commandType == pg_sys::CmdType::CMD_SELECT {
            &raw mut (*query).targetList
        } else {
            &raw mut (*query).returningList
        }
    }
}

pub(super) unsafe fn outputs(query: *mut Query) -> impl Iterator<Item = *mut TargetEntry> {
    unsafe { items::<TargetEntry>(*output_list(query)).filter(|&output| !(*output).resjunk) }
}

/// One column of a query's result, or with number 0 all of them. Those of a union are those of its branches.
unsafe fn results(query: *mut Query, number: i32) -> Vec<Value> {
    let mut values = Vec::new();
    let mut pending = vec![query];
    while let Some(query) = pending.pop() {
        unsafe {
            if (*query).setOperations.is_null() {
                let wanted =
                    outputs(query).filter(|&output| number == 0 || i32::from((*output).resno) == number);
                values.extend(wanted.map(|output| Value { node: (*output).expr.cast(), query }));
            } else {
                let branches = items::<RangeTblEntry>((*query).rtable).map(|entry| (*entry).subquery);
                pending.extend(branches.filter(|branch| !branch.is_null()));
            }
        }
    }
    values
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

/// The operands of a node that compares.
unsafe fn compared_by(node: *mut Node) -> Option<Vec<*mut Node>> {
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
                let tests =
                    items::<pg_sys::CaseWhen>(case.args).filter_map(|when| compared_by((*when).expr.cast()));
                return (!case.arg.is_null()).then(|| tests.flatten().chain([case.arg.cast()]).collect());
            }
            _ => return None,
        };
        Some(items(arguments).collect())
    }
}
