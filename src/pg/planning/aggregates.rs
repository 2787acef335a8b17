//! Splits a query's aggregates into those of each partition and those of the results.
//!
//! PostgreSQL has a shard compute only whole aggregates, and so only those of groups that lie in one partition. Here
//! `SELECT max(x) FROM t` becomes `SELECT max(part) FROM (SELECT max(x) AS part FROM t GROUP BY key) AS bins`.

use std::ffi::CStr;
use std::ptr::{from_mut, null_mut};

use pgrx::pg_sys::{self, Aggref, Node, NodeTag, Oid, Query, RTEKind, RangeTblEntry};

use super::state::with_current;
use crate::pg::values::fields::Field;
use crate::pg::values::nodes::{cast, copied, items, list_of, make};
use crate::pg::values::walk::{self, Step};

/// A query that reads one relation, and gives one row of aggregates that can all be computed in parts.
pub struct Totals {
    query: *mut Query,
    /// The relation's number in the query's range table.
    number: i32,
    calls: Vec<*mut Aggref>,
}

/// How the parts of an aggregate are combined.
#[derive(Clone, Copy, PartialEq)]
enum Combination {
    /// By the same function, as for `max`.
    Itself,
    /// By a sum of the parts, which are `bigint` or `numeric`.
    Sum,
    /// By a sum that is 0 if there are no parts.
    Count,
}

impl Combination {
    /// `None` for an aggregate that cannot be computed in parts.
    fn of(call: &Aggref) -> Option<Self> {
        let is_built_in = call.aggfnoid.to_u32() < pg_sys::FirstGenbkiObjectId;
        let is_plain = call.agglevelsup == 0 && call.aggdistinct.is_null() && call.aggorder.is_null();
        if !is_built_in || !is_plain {
            return None;
        }
        // SAFETY: a built-in function is in the catalog, and so has a name.
        let name = unsafe { CStr::from_ptr(pg_sys::get_func_name(call.aggfnoid)) };
        match name.to_bytes() {
            b"count" => Some(Self::Count),
            b"sum" if [pg_sys::INT8OID, pg_sys::NUMERICOID].contains(&call.aggtype) => Some(Self::Sum),
            b"sum" | b"min" | b"max" | b"bool_and" | b"bool_or" | b"every" => Some(Self::Itself),
            _ => None,
        }
    }
}

impl Totals {
    /// `None` unless the query is of this kind, and its one relation has this number.
    ///
    /// # Safety
    /// The query is rewritten, and has an entry of this number.
    pub(super) unsafe fn of(query: *mut Query, number: usize) -> Option<Self> {
        let select = unsafe { &*query };
        if !select.hasAggs || select.commandType != pg_sys::CmdType::CMD_SELECT {
            return None;
        }
        let only_entry = unsafe { only_entry_in_from(select) }?;
        if only_entry as usize != number {
            return None;
        }

        let results = list_of([select.targetList.cast(), select.havingQual]).cast::<Node>();
        let other_clauses = [select.groupClause, select.groupingSets, select.cteList, select.windowClause];
        if other_clauses.iter().any(|clause| !clause.is_null())
            || unsafe { pg_sys::checkExprHasSubLink(results) }
        {
            return None;
        }

        let calls = unsafe { aggregates_in(results) };
        if calls.is_empty() || calls.iter().any(|&call| Combination::of(unsafe { &*call }).is_none()) {
            return None;
        }
        Some(Self { query, number: only_entry, calls })
    }

    /// Has the query read a subquery that computes each aggregate for each value of the partition key.
    pub fn split(self, key: Field) {
        // SAFETY: the subquery takes over all that refers to the relation, and outside the aggregates nothing does.
        unsafe {
            let outer = &mut *self.query;
            let inner = take_from_clause(outer);
            self.select_parts(inner, key);
            pg_sys::IncrementVarSublevelsUp(from_mut(inner).cast(), 1, 1);
            set_only_relation(outer, inner);

            for (column, call) in (1..).zip(self.calls) {
                combine(call, column);
            }
            pg_sys::enable_partitionwise_aggregate = true;
        }
        with_current(|planning| planning.aggregates_remotely = true);
    }

    /// Has the subquery give each aggregate and then the key, and group by the key.
    unsafe fn select_parts(&self, inner: &mut Query, key: Field) {
        const GROUP_REFERENCE: pg_sys::Index = 1;
        let column = |value: *mut Node, number: usize| unsafe {
            pg_sys::makeTargetEntry(value.cast(), number as i16, c"part".as_ptr().cast_mut(), false)
        };
        let mut columns = Vec::new();
        for (number, &call) in (1..).zip(&self.calls) {
            columns.push(column(unsafe { copied(call) }.cast(), number));
        }

        let variable =
            unsafe { pg_sys::makeVar(self.number, key.number as i16, key.of.oid, -1, Oid::INVALID, 0) };
        let key_column = column(variable.cast(), columns.len() + 1);
        unsafe { (*key_column).ressortgroupref = GROUP_REFERENCE };
        columns.push(key_column);

        let wanted = pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_LT_OPR;
        let operators = unsafe { &*pg_sys::lookup_type_cache(key.of.oid, wanted as i32) };
        let group = unsafe { make::<pg_sys::SortGroupClause>(NodeTag::T_SortGroupClause) };
        group.tleSortGroupRef = GROUP_REFERENCE;
        group.eqop = operators.eq_opr;
        group.sortop = operators.lt_opr;
        group.hashable = true;

        inner.targetList = list_of(columns);
        inner.groupClause = list_of([from_mut(group)]);
    }
}

// SAFETY, for the functions below: the query is rewritten, and each node is cast to the type that its tag names.

/// The number of the entry that is all of a query's FROM clause, if there is such an entry.
unsafe fn only_entry_in_from(query: &Query) -> Option<i32> {
    let from = unsafe { query.jointree.as_ref() }?;
    if unsafe { pg_sys::list_length(from.fromlist) } != 1 {
        return None;
    }
    let item = unsafe { items::<Node>(from.fromlist) }.next()?;
    let reference = unsafe { cast::<pg_sys::RangeTblRef>(item, NodeTag::T_RangeTblRef) }?;
    Some(reference.rtindex)
}

/// The calls of aggregates in an expression, each node once.
unsafe fn aggregates_in(expression: *mut Node) -> Vec<*mut Aggref> {
    let mut calls = Vec::new();
    let visit = |node: *mut Node| {
        if unsafe { (*node).type_ } != NodeTag::T_Aggref {
            return Step::Descend;
        }
        if !calls.contains(&node.cast()) {
            calls.push(node.cast());
        }
        Step::Skip
    };
    unsafe { walk::expression(expression, visit) };
    calls
}

/// A new aggregating query that has the range table and the FROM and WHERE clauses of `outer`.
unsafe fn take_from_clause<'a>(outer: &mut Query) -> &'a mut Query {
    let inner = unsafe { make::<Query>(NodeTag::T_Query) };
    inner.commandType = outer.commandType;
    inner.querySource = outer.querySource;
    inner.canSetTag = true;
    inner.rtable = outer.rtable;
    inner.jointree = outer.jointree;
    inner.hasAggs = true;
    inner.hasSubLinks = outer.hasSubLinks;
    inner.hasRowSecurity = outer.hasRowSecurity;
    #[cfg(not(feature = "pg15"))]
    std::mem::swap(&mut inner.rteperminfos, &mut outer.rteperminfos);
    inner
}

/// Makes `inner` the only relation of `outer`.
unsafe fn set_only_relation(outer: &mut Query, inner: &mut Query) {
    let names = unsafe {
        list_of(
            items::<pg_sys::TargetEntry>(inner.targetList)
                .map(|column| pg_sys::makeString((*column).resname)),
        )
    };
    let entry = unsafe { make::<RangeTblEntry>(NodeTag::T_RangeTblEntry) };
    entry.rtekind = RTEKind::RTE_SUBQUERY;
    entry.subquery = inner;
    entry.eref = unsafe { pg_sys::makeAlias(c"bins".as_ptr(), names) };
    entry.inFromCl = true;
    outer.rtable = list_of([from_mut(entry)]);

    let reference = unsafe { make::<pg_sys::RangeTblRef>(NodeTag::T_RangeTblRef) };
    reference.rtindex = 1;
    outer.jointree = unsafe { pg_sys::makeFromExpr(list_of([from_mut(reference)]), null_mut()) };
}

/// Overwrites an aggregate with the expression that combines its parts, which are in this column of the first relation.
unsafe fn combine(node: *mut Aggref, column: i16) {
    const _: () =
        assert!(size_of::<Aggref>() >= size_of::<pg_sys::FuncExpr>() + size_of::<pg_sys::CoalesceExpr>());
    let call = unsafe { &mut *copied(node) };
    let combination = Combination::of(call);
    let result_type = call.aggtype;
    unsafe {
        let part = pg_sys::makeVar(1, column, result_type, -1, call.aggcollid, 0);
        call.args = list_of([pg_sys::makeTargetEntry(part.cast(), 1, null_mut(), false)]);
        call.aggargtypes = pg_sys::lappend_oid(null_mut(), result_type);
    }
    call.aggstar = false;
    call.aggfilter = null_mut();

    if combination == Some(Combination::Itself) {
        unsafe { node.write(*call) };
    } else if result_type == pg_sys::NUMERICOID {
        call.aggfnoid = pg_sys::F_SUM_NUMERIC.into();
        unsafe { node.write(*call) };
    } else if combination == Some(Combination::Sum) {
        unsafe { node.cast::<pg_sys::FuncExpr>().write(*bigint_sum(call)) };
    } else {
        unsafe { node.cast::<pg_sys::CoalesceExpr>().write(*or_zero(bigint_sum(call))) };
    }
}

/// Turns an aggregate of a `bigint` into `sum(…)::bigint`. The sum itself is `numeric`.
unsafe fn bigint_sum(call: &mut Aggref) -> *mut pg_sys::FuncExpr {
    call.aggfnoid = pg_sys::F_SUM_INT8.into();
    call.aggtype = pg_sys::NUMERICOID;
    let to_bigint = pg_sys::F_INT8_NUMERIC.into();
    let arguments = list_of([from_mut(call)]);
    let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CAST;
    unsafe { pg_sys::makeFuncExpr(to_bigint, pg_sys::INT8OID, arguments, Oid::INVALID, Oid::INVALID, form) }
}

/// The expression `COALESCE(sum, 0)`, for a sum that is a `bigint`.
unsafe fn or_zero(sum: *mut pg_sys::FuncExpr) -> *mut pg_sys::CoalesceExpr {
    let zero = unsafe {
        pg_sys::makeConst(pg_sys::INT8OID, -1, Oid::INVALID, 8, pg_sys::Datum::from(0), false, true)
    };
    let coalesce = unsafe { make::<pg_sys::CoalesceExpr>(NodeTag::T_CoalesceExpr) };
    coalesce.coalescetype = pg_sys::INT8OID;
    coalesce.args = list_of([sum.cast::<Node>(), zero.cast()]);
    coalesce.location = -1;
    coalesce
}
