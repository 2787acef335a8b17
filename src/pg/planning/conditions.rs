//! Conditions of the forms `subject = term` and `subject = ANY (term)`, with any operator. An OR of the first is the second.

use pgrx::pg_sys::{self, Node, NodeTag, Oid, RelOptInfo};

use super::term::Term;
use crate::pg::values::nodes::{cast, items};

/// A clause, read as comparing a subject with a term. The subject may stand on either side of the operator.
#[derive(Clone, Copy)]
pub struct Condition {
    /// The number of the column that the subject is, if it is a column.
    pub column: Option<i64>,
    pub operator: Oid,
    /// The type that the operator takes the subject as.
    pub subject_type: Oid,
    /// The type that the operator takes the term as.
    pub term_type: Oid,
    pub collation: Oid,
    pub term: Term,
    /// Whether the term is the array of an `ANY`.
    pub is_list: bool,
    pub(in crate::pg) subject: *mut Node,
    pub(in crate::pg) clause: *mut Node,
}

/// A clause of the form `left operator right` or `left operator ANY (right)`.
struct OperatorCall {
    operator: Oid,
    collation: Oid,
    arguments: *mut pg_sys::List,
    is_list: bool,
}

impl OperatorCall {
    /// # Safety
    /// The clause is an expression.
    unsafe fn of(clause: *mut Node) -> Option<Self> {
        if let Some(call) = unsafe { cast::<pg_sys::OpExpr>(clause, NodeTag::T_OpExpr) } {
            return Some(Self {
                operator: call.opno,
                collation: call.inputcollid,
                arguments: call.args,
                is_list: false,
            });
        }
        let call = unsafe { cast::<pg_sys::ScalarArrayOpExpr>(clause, NodeTag::T_ScalarArrayOpExpr) }?;
        if !call.useOr {
            return None;
        }
        Some(Self { operator: call.opno, collation: call.inputcollid, arguments: call.args, is_list: true })
    }
}

impl Condition {
    /// The conditions that these clauses put on a relation that is being planned.
    ///
    /// # Safety
    /// The clauses are expressions of the relation's query.
    pub(super) unsafe fn all_on(
        relation: *mut RelOptInfo,
        clauses: impl Iterator<Item = *mut Node>,
    ) -> Vec<Self> {
        let number = unsafe { (*relation).relid } as i32;
        let column_of = |variable: &pg_sys::Var| {
            let is_own = variable.varno == number && variable.varlevelsup == 0;
            is_own.then_some(variable.varattno.into())
        };
        clauses.flat_map(|clause| unsafe { Self::all_in(clause, &column_of) }).collect()
    }

    /// Each way in which a clause can be read as a condition: none, one or two. `column_of` gives the number of a
    /// variable that is a column of the table. Neither another variable nor a constant is a subject.
    ///
    /// # Safety
    /// The clause is an expression.
    pub(in crate::pg) unsafe fn all_in(
        clause: *mut Node,
        column_of: &impl Fn(&pg_sys::Var) -> Option<i64>,
    ) -> Vec<Self> {
        match unsafe { cast::<pg_sys::BoolExpr>(clause, NodeTag::T_BoolExpr) } {
            Some(any) if any.boolop == pg_sys::BoolExprType::OR_EXPR => {
                let arms =
                    Vec::from_iter(unsafe { items(any.args).map(|arm| Self::all_in_call(arm, column_of)) });
                arms[0].iter().filter_map(|first| first.in_each_of(&arms, clause)).collect()
            }
            _ => unsafe { Self::all_in_call(clause, column_of) },
        }
    }

    /// The list of the terms that the arms of an OR compare this condition's subject with, if they all do so alike.
    fn in_each_of(&self, arms: &[Vec<Self>], clause: *mut Node) -> Option<Self> {
        let element = self.term.value_type();
        let is_alike = |other: &&Self| {
            !other.is_list
                && (other.operator, other.collation, other.subject_type)
                    == (self.operator, self.collation, self.subject_type)
                && other.term.value_type() == element
                && Term::new(other.subject) == Term::new(self.subject)
        };
        let terms: Option<Vec<_>> = arms.iter().map(|arm| Some(arm.iter().find(is_alike)?.term)).collect();
        Some(Self { term: Term::of_terms(&terms?)?, is_list: true, clause, ..*self })
    }

    /// Whether the term is the array of an `ANY` that the query itself has.
    pub fn can_be_narrowed(&self) -> bool {
        // SAFETY: the clause is a node.
        unsafe { pgrx::is_a(self.clause, NodeTag::T_ScalarArrayOpExpr) }
    }

    /// Does as [`Self::all_in`], for a clause that is one call of an operator.
    ///
    /// # Safety
    /// The clause is an expression.
    unsafe fn all_in_call(clause: *mut Node, column_of: &impl Fn(&pg_sys::Var) -> Option<i64>) -> Vec<Self> {
        let Some(OperatorCall { operator, collation, arguments, is_list }) =
            (unsafe { OperatorCall::of(clause) })
        else {
            return Vec::new();
        };
        let arguments: Vec<*mut Node> = unsafe { items(arguments) }.collect();
        let [left, right] = arguments[..] else { return Vec::new() };
        let mut left_type = Oid::INVALID;
        let mut right_type = Oid::INVALID;
        unsafe { pg_sys::op_input_types(operator, &mut left_type, &mut right_type) };

        let mut conditions = Vec::new();
        let mut add = |subject: *mut Node, subject_type: Oid, term: *mut Node, term_type: Oid| {
            let subject = unsafe { without_relabeling(subject) };
            let column = match unsafe { cast::<pg_sys::Var>(subject, NodeTag::T_Var) } {
                Some(variable) => {
                    let Some(number) = column_of(variable) else { return };
                    Some(number)
                }
                None if Term::new(subject).is_constant() => return,
                None => None,
            };
            let term = Term::new(term);
            conditions.push(Self {
                column,
                operator,
                subject_type,
                term_type,
                collation,
                term,
                is_list,
                subject,
                clause,
            });
        };
        add(left, left_type, right, right_type);
        if !is_list {
            add(right, right_type, left, left_type);
        }
        conditions
    }

    /// Whether the operator is the equality of a B-tree operator class, under the same collation or one as strict.
    pub fn is_equality(&self, class: Oid, collation: Oid) -> bool {
        let equal = pg_sys::BTEqualStrategyNumber as i32;
        // SAFETY: these are only catalog lookups.
        unsafe {
            let is_strict = |collation: Oid| {
                collation == Oid::INVALID || pg_sys::get_collation_isdeterministic(collation)
            };
            let family = pg_sys::get_opclass_family(class);
            let class_type = pg_sys::get_opclass_input_type(class);
            pg_sys::get_op_opfamily_strategy(self.operator, family) == equal
                && pg_sys::op_volatile(self.operator) as u8 == pg_sys::PROVOLATILE_IMMUTABLE
                && self.subject_type == class_type
                && pg_sys::get_opfamily_member(family, class_type, self.term_type, equal as i16)
                    != Oid::INVALID
                && (self.collation == collation || (is_strict(self.collation) && is_strict(collation)))
        }
    }
}

/// An expression without the casts around it that change no bytes.
///
/// # Safety
/// The node is an expression.
unsafe fn without_relabeling(mut node: *mut Node) -> *mut Node {
    while let Some(relabeled) = unsafe { cast::<pg_sys::RelabelType>(node, NodeTag::T_RelabelType) } {
        node = relabeled.arg.cast();
    }
    node
}
