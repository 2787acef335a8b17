//! Splits a query's aggregates into those of each partition and those of the results.
//!
//! PostgreSQL has a shard compute only whole aggregates, and so only those of groups that lie in one partition.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Aggref, Node, NodeTag, Oid, RTEKind, RangeTblEntry};

use super::state::current;
use crate::pg::values::fields::Field;
use crate::pg::values::nodes::{cast, copied, items, list_of, make};
use crate::pg::values::walk::{self, Step};

/// A query that reads one relation, and gives one row of aggregates that can all be computed in parts.
pub struct Totals {
    query: *mut pg_sys::Query,
    /// The relation's number in the query.
    number: i32,
    calls: Vec<*mut Aggref>,
}

/// How the parts of an aggregate are combined.
#[derive(Clone, Copy, PartialEq)]
enum Combination {
    Itself,
    Sum,
    Count,
}

unsafe fn combination(call: &Aggref) -> Option<Combination> {
    let is_built_in = call.aggfnoid.to_u32() < pg_sys::FirstGenbkiObjectId;
    let is_plain = call.agglevelsup == 0 && call.aggdistinct.is_null() && call.aggorder.is_null();
    let name =
        (is_built_in && is_plain).then(|| unsafe { CStr::from_ptr(pg_sys::get_func_name(call.aggfnoid)) })?;
    match name.to_bytes() {
        b"count" => Some(Combination::Count),
        b"sum" if [pg_sys::INT8OID, pg_sys::NUMERICOID].contains(&call.aggtype) => Some(Combination::Sum),
        b"sum" | b"min" | b"max" | b"bool_and" | b"bool_or" | b"every" => Some(Combination::Itself),
        _ => None,
    }
}

impl Totals {
    /// # Safety
    /// The query is rewritten, and has this entry under this number.
    pub(super) unsafe fn of(query: *mut pg_sys::Query, number: usize) -> Option<Self> {
        unsafe {
            let (it, mut calls) = (&*query, Vec::<*mut Aggref>::new());
            let from = it
                .jointree
                .as_ref()
                .filter(|_| it.hasAggs && it.commandType == pg_sys::CmdType::CMD_SELECT)?;
            let only =
                items::<Node>(from.fromlist).next().filter(|_| pg_sys::list_length(from.fromlist) == 1)?;
            let number = cast::<pg_sys::RangeTblRef>(only, NodeTag::T_RangeTblRef)
                .filter(|it| it.rtindex as usize == number)?;
            let results = list_of([it.targetList.cast(), it.havingQual]).cast::<Node>();
            let is_simple =
                [it.groupClause, it.groupingSets, it.cteList, it.windowClause].iter().all(|it| it.is_null());
            if !is_simple || pg_sys::checkExprHasSubLink(results) {
                return None;
            }
            walk::expression(results, |node| {
                if (*node).type_ != NodeTag::T_Aggref {
                    return Step::Descend;
                }
                if !calls.contains(&node.cast()) {
                    calls.push(node.cast());
                }
                Step::Skip
            });
            let can_be_split = !calls.is_empty() && calls.iter().all(|call| combination(&**call).is_some());
            can_be_split.then_some(Self { query, number: number.rtindex, calls })
        }
    }

    /// Has it read a subquery that computes each aggregate for each value of the partition key.
    pub fn split(self, key: Field) {
        // SAFETY: the subquery takes over all that refers to the relation, which outside aggregates nothing does.
        unsafe {
            let (outer, inner) = (&mut *self.query, make::<pg_sys::Query>(NodeTag::T_Query));
            (inner.commandType, inner.querySource, inner.canSetTag) =
                (outer.commandType, outer.querySource, true);
            (inner.rtable, inner.jointree, inner.hasAggs) = (outer.rtable, outer.jointree, true);
            (inner.hasSubLinks, inner.hasRowSecurity) = (outer.hasSubLinks, outer.hasRowSecurity);
            #[cfg(not(feature = "pg15"))]
            std::mem::swap(&mut inner.rteperminfos, &mut outer.rteperminfos);
            let column = |node: *mut Node, at: usize| {
                pg_sys::makeTargetEntry(node.cast(), at as i16, c"part".as_ptr().cast_mut(), false)
            };
            let mut columns =
                Vec::from_iter((1..).zip(&self.calls).map(|(at, &call)| column(copied(call).cast(), at)));
            let variable =
                pg_sys::makeVar(self.number as _, key.number as i16, key.of.oid, -1, Oid::INVALID, 0);
            let grouped = column(variable.cast(), columns.len() + 1);
            let group = make::<pg_sys::SortGroupClause>(NodeTag::T_SortGroupClause);
            let flags = pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_LT_OPR;
            let operators = &*pg_sys::lookup_type_cache(key.of.oid, flags as i32);
            (group.eqop, group.sortop, group.hashable) = (operators.eq_opr, operators.lt_opr, true);
            (group.tleSortGroupRef, (*grouped).ressortgroupref) = (1, 1);
            columns.push(grouped);
            let names = list_of(columns.iter().map(|it| pg_sys::makeString((**it).resname)));
            (inner.targetList, inner.groupClause) = (list_of(columns), list_of([std::ptr::from_mut(group)]));
            pg_sys::IncrementVarSublevelsUp(std::ptr::from_mut(inner).cast(), 1, 1);

            let entry = make::<RangeTblEntry>(NodeTag::T_RangeTblEntry);
            (entry.rtekind, entry.subquery) = (RTEKind::RTE_SUBQUERY, inner);
            (entry.eref, entry.inFromCl) = (pg_sys::makeAlias(c"bins".as_ptr(), names), true);
            let reference = make::<pg_sys::RangeTblRef>(NodeTag::T_RangeTblRef);
            reference.rtindex = 1;
            outer.rtable = list_of([std::ptr::from_mut(entry)]);
            outer.jointree = pg_sys::makeFromExpr(list_of([std::ptr::from_mut(reference)]), null_mut());
            (1..).zip(self.calls).for_each(|(at, call)| combine(call, at));
            pg_sys::enable_partitionwise_aggregate = true;
        }
        current(|it| it.aggregates_remotely = true);
    }
}

/// Turns an aggregate into the one that combines its parts, which are in this column of the first relation.
unsafe fn combine(node: *mut Aggref, column: i16) {
    const _: () =
        assert!(size_of::<Aggref>() >= size_of::<pg_sys::FuncExpr>() + size_of::<pg_sys::CoalesceExpr>());
    unsafe {
        let (call, how) = (&mut *copied(node), combination(&*node));
        let (of, none) = (call.aggtype, Oid::INVALID);
        let part = pg_sys::makeVar(1, column, of, -1, call.aggcollid, 0);
        call.args = list_of([pg_sys::makeTargetEntry(part.cast(), 1, null_mut(), false)]);
        (call.aggargtypes, call.aggstar, call.aggfilter) =
            (pg_sys::lappend_oid(null_mut(), of), false, null_mut());
        if how == Some(Combination::Itself) {
            return node.write(*call);
        } else if of == pg_sys::NUMERICOID {
            return node.write(Aggref { aggfnoid: pg_sys::F_SUM_NUMERIC.into(), ..*call });
        }
        (call.aggfnoid, call.aggtype) = (pg_sys::F_SUM_INT8.into(), pg_sys::NUMERICOID);
        let (arguments, form) =
            (list_of([std::ptr::from_mut(call)]), pg_sys::CoercionForm::COERCE_EXPLICIT_CAST);
        let sum = pg_sys::makeFuncExpr(pg_sys::F_INT8_NUMERIC.into(), of, arguments, none, none, form);
        if how == Some(Combination::Sum) {
            return node.cast::<pg_sys::FuncExpr>().write(*sum);
        }
        let (count, zero) = (make::<pg_sys::CoalesceExpr>(NodeTag::T_CoalesceExpr), pg_sys::Datum::from(0));
        let zero = pg_sys::makeConst(of, -1, none, 8, zero, false, true);
        (count.coalescetype, count.args, count.location) =
            (of, list_of([sum.cast::<Node>(), zero.cast()]), -1);
        node.cast::<pg_sys::CoalesceExpr>().write(*count);
    }
}
