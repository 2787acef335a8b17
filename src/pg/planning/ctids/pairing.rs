//! Has a comparison of two `ctid`s of one table compare their `tableoid`s too.

use pgrx::pg_sys::BoolExprType::{self, AND_EXPR, NOT_EXPR, OR_EXPR};
use pgrx::pg_sys::{self, Node, NodeTag, Oid, Query, SubLink, SubLinkType};

use super::comparisons::Comparison;
use super::scopes::{ScopedNode, Scopes};
use super::trail::{Trail, add_output, result_of, sublink_parameter};
use crate::pg::planning::trees::rewritten_query;
use crate::pg::sql::builder::sql;
use crate::pg::values::name::Name;
use crate::pg::values::nodes::{cast, copied, list_of, make};

// SAFETY, for this whole file: the statement is a rewritten query that may be changed, and each node is cast to the type
// that its tag names.

/// A comparison of two `ctid`s of one table. If one of them is the result of a subquery, that is the right one.
pub(super) struct Pairing {
    /// The comparison, which is overwritten.
    node: *mut Node,
    query: *mut Query,
    operator: Oid,
    left: Operand,
    right: Operand,
    /// The right operand, if it is a subquery.
    link: Option<*mut SubLink>,
    /// `ANY` or `ALL`, where the right operand is `ARRAY(subquery)`.
    quantifier: Option<SubLinkType::Type>,
}

struct Operand {
    node: *mut Node,
    trail: Trail,
}

/// The two expressions that together name a row.
struct RowAddress {
    ctid: *mut Node,
    tableoid: *mut Node,
}

impl Pairing {
    /// `None` unless the comparison is a built-in operator between two such `ctid`s.
    pub unsafe fn of(comparison: &Comparison, scopes: &Scopes) -> Option<Self> {
        let Comparison { node, query, .. } = *comparison;
        let [mut left, mut right] = comparison.operands[..] else { return None };
        unsafe {
            let (mut operator, quantifier) = operator_and_quantifier(node)?;
            if quantifier.is_none() && pgrx::is_a(left, NodeTag::T_SubLink) {
                std::mem::swap(&mut left, &mut right);
                operator = pg_sys::get_commutator(operator);
            }
            operator_for_oids(operator)?;

            let link = cast::<SubLink>(right, NodeTag::T_SubLink).map(std::ptr::from_mut);
            let left_trail = Trail::of(ScopedNode { node: left, query }, scopes)?;
            let right_value = match link {
                Some(link) => result_of((*link).subselect.cast(), 1, scopes)?,
                None => ScopedNode { node: right, query },
            };
            let right_trail = Trail::of(right_value, scopes)?;

            // A parameter of an outer IN could not stand in the test of an inner subquery.
            let has_two_links = link.is_some() && scopes.parameters.contains_key(&left);
            if left_trail.table != right_trail.table || has_two_links {
                return None;
            }
            let left = Operand { node: left, trail: left_trail };
            let right = Operand { node: right, trail: right_trail };
            Some(Self { node, query, operator, left, right, link, quantifier })
        }
    }

    /// Rewrites the comparison, and the queries that its operands come from.
    pub unsafe fn apply(self, scopes: &Scopes) {
        const _: () = assert!(size_of::<pg_sys::BoolExpr>() <= size_of::<pg_sys::OpExpr>());
        const _: () = assert!(size_of::<pg_sys::BoolExpr>() <= size_of::<pg_sys::ScalarArrayOpExpr>());
        unsafe {
            let left = RowAddress { ctid: self.left.node, tableoid: self.left.trail.tableoid(scopes) };
            let right_tableoid = self.right.trail.tableoid(scopes);
            let paired = match self.link {
                Some(link) => self.compare_with_subquery(left, link, right_tableoid, scopes),
                None => compare(
                    self.operator,
                    left,
                    RowAddress { ctid: self.right.node, tableoid: right_tableoid },
                ),
            };
            // An AND of one operand takes the place of the old node, to which its parent points.
            self.node.cast::<pg_sys::BoolExpr>().write(*boolean(AND_EXPR, [paired]).cast());
        }
    }

    /// Has a subquery give `tableoid` beside its `ctid`, and returns the test of `left` against its rows.
    unsafe fn compare_with_subquery(
        &self,
        left: RowAddress,
        link: *mut SubLink,
        tableoid: *mut Node,
        scopes: &Scopes,
    ) -> *mut Node {
        unsafe {
            let tableoid_column = add_output((*link).subselect.cast(), tableoid, scopes);
            let right = RowAddress {
                ctid: sublink_parameter(1, pg_sys::TIDOID),
                tableoid: sublink_parameter(tableoid_column, pg_sys::OIDOID),
            };
            (*link).testexpr = compare(self.operator, left, right);
            (*link).subLinkType = self.quantifier.unwrap_or(SubLinkType::ROWCOMPARE_SUBLINK);

            if self.quantifier.is_some() && !pg_sys::contain_vars_of_level((*link).subselect, 1) {
                self.share_batch(link)
            } else {
                link.cast()
            }
        }
    }

    /// Moves what was the subquery of `ARRAY(…)` to a WITH clause, so that it still runs once: joined as it is, one with
    /// LIMIT and FOR UPDATE could give other rows each time. `= ANY` then keeps its array too, for a scan by `ctid`.
    /// Returns the whole test.
    unsafe fn share_batch(&self, link: *mut SubLink) -> *mut Node {
        let batch_number = unsafe { pg_sys::list_length((*self.query).cteList) } + 1;
        let template = sql!(
            "WITH {batch} (ctid, tableoid) AS MATERIALIZED (SELECT NULL::@tid, NULL::@oid)
             SELECT ARRAY(SELECT ctid FROM {batch}), EXISTS (TABLE {batch})",
            batch = Name::new(&format!("sbp batch {batch_number}"))
        );
        unsafe {
            let template = rewritten_query(&template, &[]);
            let column =
                |at| (*pg_sys::list_nth((*template).targetList, at).cast::<pg_sys::TargetEntry>()).expr;
            let array_of_ctids = column(0);
            let exists = column(1).cast::<SubLink>();

            let batch = pg_sys::list_nth((*template).cteList, 0).cast::<pg_sys::CommonTableExpr>();
            (*batch).ctequery = (*link).subselect;
            (*self.query).cteList = pg_sys::lappend((*self.query).cteList, batch.cast());
            (*link).subselect = (*exists).subselect;

            let is_equal_to_any = self.operator == pg_sys::TIDEqualOperator.into()
                && self.quantifier == Some(SubLinkType::ANY_SUBLINK);
            if !is_equal_to_any {
                return link.cast();
            }
            let by_ctid = make::<pg_sys::ScalarArrayOpExpr>(NodeTag::T_ScalarArrayOpExpr);
            *by_ctid = *self.node.cast();
            by_ctid.args = list_of([self.left.node, array_of_ctids.cast()]);
            // Negated twice, the subquery stays a hashed filter. As a join, it could search the array once for each of
            // its rows.
            let filter = boolean(NOT_EXPR, [boolean(NOT_EXPR, [link.cast()])]);
            boolean(AND_EXPR, [std::ptr::from_mut(by_ctid).cast(), filter])
        }
    }
}

/// The operator that a node calls, with its `ANY` or `ALL` if it has one. `None` for a node that calls no operator.
unsafe fn operator_and_quantifier(node: *mut Node) -> Option<(Oid, Option<SubLinkType::Type>)> {
    if let Some(call) = unsafe { cast::<pg_sys::OpExpr>(node, NodeTag::T_OpExpr) } {
        return Some((call.opno, None));
    }
    let call = unsafe { cast::<pg_sys::ScalarArrayOpExpr>(node, NodeTag::T_ScalarArrayOpExpr) }?;
    let quantifier = if call.useOr { SubLinkType::ANY_SUBLINK } else { SubLinkType::ALL_SUBLINK };
    Some((call.opno, Some(quantifier)))
}

/// The operator between two `oid`s that has the name of this one. `None` unless this is a built-in one between `tid`s.
unsafe fn operator_for_oids(operator: Oid) -> Option<Oid> {
    if operator == Oid::INVALID || operator.to_u32() >= pg_sys::FirstGenbkiObjectId {
        return None;
    }
    let mut left_type = Oid::INVALID;
    let mut right_type = Oid::INVALID;
    unsafe { pg_sys::op_input_types(operator, &raw mut left_type, &raw mut right_type) };
    if left_type != pg_sys::TIDOID || right_type != pg_sys::TIDOID {
        return None;
    }

    unsafe {
        let schema = pg_sys::makeString(c"pg_catalog".as_ptr().cast_mut());
        let name = pg_sys::makeString(pg_sys::get_opname(operator));
        Some(pg_sys::OpernameGetOprid(list_of([schema, name]), pg_sys::OIDOID, pg_sys::OIDOID))
    }
}

/// An expression that compares two rows by their `ctid`s, and where those are equal, by their `tableoid`s.
unsafe fn compare(operator: Oid, left: RowAddress, right: RowAddress) -> *mut Node {
    let equal = Oid::from(pg_sys::TIDEqualOperator);
    unsafe {
        let by_ctid = |operator| operator_call(operator, left.ctid, right.ctid);
        let oid_operator = operator_for_oids(operator).expect("it has one");
        let by_tableoid = operator_call(oid_operator, left.tableoid, right.tableoid);
        let among_equals = boolean(AND_EXPR, [by_ctid(equal), by_tableoid]);
        if operator == equal {
            return among_equals;
        }
        let among_others = boolean(AND_EXPR, [by_ctid(pg_sys::get_negator(equal)), by_ctid(operator)]);
        boolean(OR_EXPR, [among_others, among_equals])
    }
}

/// A call of a boolean operator on copies of two expressions that have no collation.
unsafe fn operator_call(operator: Oid, left: *mut Node, right: *mut Node) -> *mut Node {
    unsafe {
        let left = copied(left).cast();
        let right = copied(right).cast();
        let call =
            pg_sys::make_opclause(operator, pg_sys::BOOLOID, false, left, right, Oid::INVALID, Oid::INVALID);
        pg_sys::set_opfuncid(call.cast());
        call.cast()
    }
}

/// An AND, an OR or a NOT of these operands.
unsafe fn boolean<const N: usize>(operator: BoolExprType::Type, operands: [*mut Node; N]) -> *mut Node {
    unsafe { pg_sys::makeBoolExpr(operator, list_of(operands), -1).cast() }
}
