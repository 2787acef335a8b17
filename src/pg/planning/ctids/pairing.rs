//! Has a comparison of two `ctid`s of one table compare their `tableoid`s too.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, BoolExprType, Node, NodeTag, Oid, Query, RTEKind, SubLinkType};

use super::locators::{CTID, TABLEOID};
use super::scopes::{Comparison, Scopes, Value, output_list, outputs};
use crate::pg::catalog::system;
use crate::pg::runtime::boundary::server;
use crate::pg::sql::builder::sql;
use crate::pg::values::name::Name;
use crate::pg::values::nodes::{cast, copied, items, list_of, make};

// SAFETY, for all here: the statement is a rewritten query that may be changed, and each node is cast to the type that
// its tag names.

/// How a `ctid` gets from its table to a comparison, unchanged.
struct Trail {
    /// The table, or for a partition the table that it is part of.
    table: Oid,
    /// Each variable or parameter on the way, from the comparison inwards, with the query whose column it reads.
    steps: Vec<(*mut Node, *mut Query)>,
    column: *mut pg_sys::Var,
}

pub(super) struct Pairing {
    node: *mut Node,
    query: *mut Query,
    operator: Oid,
    /// The one that is no subquery comes first.
    operands: [*mut Node; 2],
    trails: [Trail; 2],
    /// The second operand, if it is a subquery.
    link: Option<*mut pg_sys::SubLink>,
    /// `ANY` or `ALL`, where the second operand is `ARRAY(subquery)`.
    quantifier: Option<SubLinkType::Type>,
}

impl Trail {
    unsafe fn of(mut value: Value, scopes: &Scopes) -> Option<Self> {
        let mut steps = Vec::new();
        unsafe {
            loop {
                let (source, number) = if let Some(&source) = scopes.parameters.get(&value.node) {
                    (source, (*value.node.cast::<pg_sys::Param>()).paramid)
                } else {
                    let column = cast::<pg_sys::Var>(value.node, NodeTag::T_Var)?;
                    let (entry, query) = scopes.entry_of(column, value.query);
                    if (*entry).rtekind == RTEKind::RTE_RELATION && i32::from(column.varattno) == CTID {
                        return Some(Self { table: partitioned_table((*entry).relid), steps, column });
                    }
                    (scopes.source_of(entry, query)?, column.varattno.into())
                };
                steps.push((value.node, source));
                value = result_of(source, number, scopes)?;
            }
        }
    }

    /// An expression for the `tableoid` that goes with the `ctid`. Each query on the way gets a column for it.
    unsafe fn tableoid(&self, scopes: &Scopes) -> *mut Node {
        unsafe {
            let mut tableoid = renumbered(self.column.cast(), TABLEOID);
            for &(reference, source) in self.steps.iter().rev() {
                tableoid = renumbered(reference, add_output(source, tableoid, scopes));
            }
            tableoid
        }
    }
}

impl Pairing {
    /// `None` unless it is a built-in operator between two such `ctid`s, of which one may be a subquery's result.
    pub unsafe fn of(comparison: &Comparison, scopes: &Scopes) -> Option<Self> {
        let Comparison { node, query, ref operands, .. } = *comparison;
        let mut operands: [*mut Node; 2] = operands[..].try_into().ok()?;
        unsafe {
            let (mut operator, quantifier) = match cast::<pg_sys::OpExpr>(node, NodeTag::T_OpExpr) {
                Some(call) => (call.opno, None),
                None => {
                    let call = cast::<pg_sys::ScalarArrayOpExpr>(node, NodeTag::T_ScalarArrayOpExpr)?;
                    (
                        call.opno,
                        Some(if call.useOr { SubLinkType::ANY_SUBLINK } else { SubLinkType::ALL_SUBLINK }),
                    )
                }
            };
            if quantifier.is_none() && pgrx::is_a(operands[0], NodeTag::T_SubLink) {
                operands.reverse();
                operator = pg_sys::get_commutator(operator);
            }
            operator_for_oids(operator)?;
            let link = cast::<pg_sys::SubLink>(operands[1], NodeTag::T_SubLink);
            let first = Trail::of(Value { node: operands[0], query }, scopes)?;
            let second = match &link {
                Some(link) => Trail::of(result_of(link.subselect.cast(), 1, scopes)?, scopes)?,
                None => Trail::of(Value { node: operands[1], query }, scopes)?,
            };
            // A parameter of an outer IN could not stand in the test of an inner subquery.
            let has_two_links = link.is_some() && scopes.parameters.contains_key(&operands[0]);
            let link = link.map(std::ptr::from_mut);
            (first.table == second.table && !has_two_links).then_some(Self {
                node,
                query,
                operator,
                operands,
                trails: [first, second],
                link,
                quantifier,
            })
        }
    }

    pub unsafe fn apply(self, scopes: &Scopes) {
        const _: () = assert!(size_of::<pg_sys::BoolExpr>() <= size_of::<pg_sys::OpExpr>());
        const _: () = assert!(size_of::<pg_sys::BoolExpr>() <= size_of::<pg_sys::ScalarArrayOpExpr>());
        unsafe {
            let [first, second] = self.trails.each_ref().map(|trail| trail.tableoid(scopes));
            let paired = match self.link {
                None => compare(self.operator, self.operands, [first, second]),
                Some(link) => {
                    let number = add_output((*link).subselect.cast(), second, scopes);
                    let ctids = [self.operands[0], parameter(1, pg_sys::TIDOID)];
                    (*link).testexpr =
                        compare(self.operator, ctids, [first, parameter(number, pg_sys::OIDOID)]);
                    (*link).subLinkType = self.quantifier.unwrap_or(SubLinkType::ROWCOMPARE_SUBLINK);
                    match self.quantifier {
                        Some(_) if !pg_sys::contain_vars_of_level((*link).subselect, 1) => {
                            self.sharing_batch(link)
                        }
                        _ => link.cast(),
                    }
                }
            };
            // It takes the place of the old node, to which its parent points.
            self.node.cast::<pg_sys::BoolExpr>().write(*boolean(BoolExprType::AND_EXPR, [paired]).cast());
        }
    }

    /// Moves what was the subquery of `ARRAY(…)` to a WITH clause, so that it still runs once: joined as it is, one with
    /// LIMIT and FOR UPDATE could give other rows each time. `= ANY` then keeps its array too, for a scan by `ctid`.
    unsafe fn sharing_batch(&self, link: *mut pg_sys::SubLink) -> *mut Node {
        unsafe {
            let template = sql!(
                "WITH {batch} (ctid, tableoid) AS MATERIALIZED (SELECT NULL::@tid, NULL::@oid)
                 SELECT ARRAY(SELECT ctid FROM {batch}), EXISTS (TABLE {batch})",
                batch = Name::new(&format!("sbp batch {}", pg_sys::list_length((*self.query).cteList) + 1))
            );
            let (text, _) = template.render();
            let parsed = pg_sys::list_nth(pg_sys::pg_parse_query(text.as_ptr()), 0).cast();
            let queries = server!(pg_analyze_and_rewrite_fixedparams(
                parsed,
                text.as_ptr(),
                std::ptr::null(),
                0,
                null_mut()
            ));
            let template = pg_sys::list_nth(queries, 0).cast::<Query>();
            let batch = pg_sys::list_nth((*template).cteList, 0).cast::<pg_sys::CommonTableExpr>();
            let [array, rows] = [0, 1]
                .map(|at| (*pg_sys::list_nth((*template).targetList, at).cast::<pg_sys::TargetEntry>()).expr);
            (*batch).ctequery = (*link).subselect;
            (*self.query).cteList = pg_sys::lappend((*self.query).cteList, batch.cast());
            (*link).subselect = (*rows.cast::<pg_sys::SubLink>()).subselect;
            if self.operator != pg_sys::TIDEqualOperator.into()
                || self.quantifier != Some(SubLinkType::ANY_SUBLINK)
            {
                return link.cast();
            }
            let by_ctid = make::<pg_sys::ScalarArrayOpExpr>(NodeTag::T_ScalarArrayOpExpr);
            *by_ctid = *self.node.cast();
            by_ctid.args = list_of([self.operands[0], array.cast()]);
            // Negated twice, it stays a hashed filter. As a join, it could search the array once for each of its rows.
            let filter = boolean(BoolExprType::NOT_EXPR, [boolean(BoolExprType::NOT_EXPR, [link.cast()])]);
            boolean(BoolExprType::AND_EXPR, [std::ptr::from_mut(by_ctid).cast(), filter])
        }
    }
}

/// One column of a query that could be given another without any change to its rows.
unsafe fn result_of(query: *mut Query, number: i32, scopes: &Scopes) -> Option<Value> {
    unsafe {
        let clauses = &*query;
        let is_grouped = clauses.hasAggs || !clauses.groupClause.is_null() || !clauses.groupingSets.is_null();
        let is_distinct = !clauses.distinctClause.is_null() && !clauses.hasDistinctOn;
        if is_grouped || is_distinct || !clauses.setOperations.is_null() || scopes.is_read_whole(query) {
            return None;
        }
        let output = outputs(query).find(|&output| i32::from((*output).resno) == number)?;
        Some(Value { node: (*output).expr.cast(), query })
    }
}

fn partitioned_table(relation: Oid) -> Oid {
    // SAFETY: a catalog lookup.
    let is_partition = unsafe { pg_sys::get_rel_relispartition(relation) };
    system::PARENTS
        .one(relation, |entry| entry.oid(c"inhparent"))
        .filter(|_| is_partition)
        .unwrap_or(relation)
}

/// Gives a query a last column of type `oid`, and returns its number.
unsafe fn add_output(query: *mut Query, value: *mut Node, scopes: &Scopes) -> i32 {
    unsafe {
        let name = || pg_sys::pstrdup(c"tableoid".as_ptr());
        let (list, number) = (output_list(query), outputs(query).count() as i32 + 1);
        let output = pg_sys::makeTargetEntry(value.cast(), 0, name(), false);
        *list = pg_sys::list_insert_nth(*list, number - 1, output.cast());
        for (position, output) in (1..).zip(items::<pg_sys::TargetEntry>(*list)) {
            (*output).resno = position;
        }
        let add_name = |names: &mut *mut pg_sys::List| {
            while pg_sys::list_length(*names) < number {
                *names = pg_sys::lappend(pg_sys::list_copy(*names), pg_sys::makeString(name()).cast());
            }
        };
        for (entry, reader) in scopes.readers_of(query) {
            add_name(&mut (*(*entry).eref).colnames);
            if let Some(cte) = scopes.cte_of(entry, reader) {
                if pg_sys::list_length((*cte).ctecoltypes) < number {
                    add_name(&mut (*cte).ctecolnames);
                    (*cte).ctecoltypes =
                        pg_sys::lappend_oid(pg_sys::list_copy((*cte).ctecoltypes), pg_sys::OIDOID);
                    (*cte).ctecoltypmods = pg_sys::lappend_int(pg_sys::list_copy((*cte).ctecoltypmods), -1);
                    (*cte).ctecolcollations =
                        pg_sys::lappend_oid(pg_sys::list_copy((*cte).ctecolcollations), Oid::INVALID);
                }
                (*entry).coltypes = pg_sys::list_copy((*cte).ctecoltypes);
                (*entry).coltypmods = pg_sys::list_copy((*cte).ctecoltypmods);
                (*entry).colcollations = pg_sys::list_copy((*cte).ctecolcollations);
            }
        }
        number
    }
}

/// A variable or a parameter like this one, for a column of type `oid` that has another number.
unsafe fn renumbered(reference: *mut Node, number: i32) -> *mut Node {
    unsafe {
        let Some(variable) = cast::<pg_sys::Var>(copied(reference), NodeTag::T_Var) else {
            return parameter(number, pg_sys::OIDOID);
        };
        variable.vartype = pg_sys::OIDOID;
        variable.varattno = number as i16;
        variable.varattnosyn = variable.varattno;
        variable.varnosyn = variable.varno as _;
        std::ptr::from_mut(variable).cast()
    }
}

/// Stands for a column of a subquery, in the test of that.
unsafe fn parameter(number: i32, of: Oid) -> *mut Node {
    let parameter = unsafe { make::<pg_sys::Param>(NodeTag::T_Param) };
    parameter.paramkind = pg_sys::ParamKind::PARAM_SUBLINK;
    parameter.paramid = number;
    parameter.paramtype = of;
    parameter.paramtypmod = -1;
    parameter.location = -1;
    std::ptr::from_mut(parameter).cast()
}

/// The operator between two `oid`s that has the name of one between two `tid`s.
unsafe fn operator_for_oids(operator: Oid) -> Option<Oid> {
    unsafe {
        let (mut left, mut right) = (Oid::INVALID, Oid::INVALID);
        if operator == Oid::INVALID || operator.to_u32() >= pg_sys::FirstGenbkiObjectId {
            return None;
        }
        pg_sys::op_input_types(operator, &raw mut left, &raw mut right);
        let name = [c"pg_catalog".as_ptr().cast_mut(), pg_sys::get_opname(operator)]
            .map(|part| pg_sys::makeString(part));
        ([left, right] == [pg_sys::TIDOID; 2])
            .then(|| pg_sys::OpernameGetOprid(list_of(name), pg_sys::OIDOID, pg_sys::OIDOID))
    }
}

/// Compares two rows by their `ctid`s, and where those are equal, by their `tableoid`s.
unsafe fn compare(operator: Oid, ctids: [*mut Node; 2], tableoids: [*mut Node; 2]) -> *mut Node {
    use BoolExprType::{AND_EXPR, OR_EXPR};
    unsafe {
        let call = |operator: Oid, [left, right]: [*mut Node; 2]| -> *mut Node {
            let (left, right, none) = (copied(left).cast(), copied(right).cast(), Oid::INVALID);
            let call = pg_sys::make_opclause(operator, pg_sys::BOOLOID, false, left, right, none, none);
            pg_sys::set_opfuncid(call.cast());
            call.cast()
        };
        let equal = Oid::from(pg_sys::TIDEqualOperator);
        let by_tableoid = call(operator_for_oids(operator).expect("it has one"), tableoids);
        let among_equals = boolean(AND_EXPR, [call(equal, ctids), by_tableoid]);
        if operator == equal {
            return among_equals;
        }
        let among_others =
            boolean(AND_EXPR, [call(pg_sys::get_negator(equal), ctids), call(operator, ctids)]);
        boolean(OR_EXPR, [among_others, among_equals])
    }
}

unsafe fn boolean<const N: usize>(operator: BoolExprType::Type, operands: [*mut Node; N]) -> *mut Node {
    unsafe { pg_sys::makeBoolExpr(operator, list_of(operands), -1).cast() }
}
