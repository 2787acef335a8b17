//! Conditions of the forms `subject = term` and `subject = ANY (term)`, with any operator.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid, ParamListInfo};

use crate::pg::runtime::boundary::server;
use crate::pg::runtime::memory;
use crate::pg::sql::parameter::Parameter;
use crate::pg::values::datum;
use crate::pg::values::fields::Owned;
use crate::pg::values::nodes::{cast, evaluate, items};
use crate::pg::values::types::{Type, Value};
use crate::pg::values::walk::{self, Step};

/// An expression of a query or a plan. It lasts only for the hook that it was given to.
#[derive(Clone, Copy)]
pub struct Term(pub(in crate::pg) *mut Node);

/// The value of a term, or the elements of an array, less any NULL.
#[derive(PartialEq)]
pub struct Values {
    pub of: Type,
    pub all: Vec<Owned>,
}

#[derive(Clone, Copy)]
pub struct Condition {
    /// The number of the column that the subject is, if it is one.
    pub column: Option<i64>,
    pub operator: Oid,
    /// Those that the operator takes, for the subject and for the term.
    pub types: [Oid; 2],
    pub collation: Oid,
    pub term: Term,
    pub is_list: bool,
    pub(in crate::pg) subject: *mut Node,
    pub(in crate::pg) clause: *mut Node,
}

/// What a term's value depends on, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Needs {
    Nothing,
    /// The statement's parameters.
    Parameters,
    /// Values that other nodes of the plan pass down.
    Plan,
    Rows,
}

impl Needs {
    /// What one node of an expression needs, apart from its children.
    unsafe fn of(node: *mut Node) -> Self {
        use NodeTag::*;
        unsafe {
            match (*node).type_ {
                T_Param if (*node.cast::<pg_sys::Param>()).paramkind == pg_sys::ParamKind::PARAM_EXTERN => {
                    Self::Parameters
                }
                T_Param => Self::Plan,
                T_Var | T_PlaceHolderVar | T_SubLink | T_SubPlan | T_AlternativeSubPlan | T_Aggref
                | T_GroupingFunc => Self::Rows,
                _ => Self::Nothing,
            }
        }
    }
}

impl Term {
    pub fn of_value(of: Type, value: Value) -> Self {
        // SAFETY: the constant has its own copy of a datum of this type.
        unsafe {
            let (datum, mut length, mut by_value) = (of.lasting_datum(value), 0, false);
            pg_sys::get_typlenbyval(of.oid, &mut length, &mut by_value);
            Self(pg_sys::makeConst(of.oid, -1, Oid::INVALID, length.into(), datum, false, by_value).cast())
        }
    }

    /// A constant array.
    pub fn of_list<'a>(of: Type, values: impl Iterator<Item = Value<'a>>) -> Option<Self> {
        let (of, array) = Parameter::array(of, values)?.into_value()?;
        Some(Self::of_value(of, array.value()))
    }

    pub fn is_constant(&self) -> bool {
        // SAFETY: it is a node.
        unsafe { pgrx::is_a(self.0, NodeTag::T_Const) }
    }

    pub fn of(&self) -> Type {
        // SAFETY: it is an expression.
        unsafe { Type::new(pg_sys::exprType(self.0), pg_sys::exprCollation(self.0)) }
    }

    pub fn is_volatile(&self) -> bool {
        // SAFETY: it is an expression.
        unsafe { pg_sys::contain_volatile_functions(self.0) }
    }

    /// Whether it has one value for the whole statement, which can be had before that starts.
    pub fn is_fixed(&self) -> bool {
        self.needs() <= Needs::Parameters
    }

    /// Whether evaluating it could raise an error.
    pub fn may_fail(&self) -> bool {
        // SAFETY: it is a node.
        !self.is_constant() && !unsafe { pgrx::is_a(self.0, NodeTag::T_Param) }
    }

    pub fn has_parameters(&self) -> bool {
        self.needs() == Needs::Parameters
    }

    /// Whether it has one value for each scan.
    pub fn is_fixed_for_a_scan(&self) -> bool {
        self.needs() <= Needs::Plan
    }

    fn needs(&self) -> Needs {
        if self.is_constant() {
            return Needs::Nothing;
        }
        let mut most = Needs::Nothing;
        // SAFETY: it is an expression.
        unsafe {
            walk::expression(self.0, |node| {
                most = most.max(Needs::of(node));
                if most == Needs::Rows { Step::Stop } else { Step::Descend }
            });
        }
        if most != Needs::Rows && self.is_volatile() { Needs::Rows } else { most }
    }

    pub fn constant(&self, is_list: bool) -> Option<Values> {
        // SAFETY: the node is cast to the type that its tag names.
        let constant = unsafe { cast::<pg_sys::Const>(self.0, NodeTag::T_Const)? };
        Some(unsafe { self.values((!constant.constisnull).then_some(constant.constvalue), is_list) })
    }

    /// Evaluates one that [is fixed](Self::is_fixed), and returns it as a constant.
    pub(in crate::pg) unsafe fn evaluated(self, parameters: ParamListInfo) -> Self {
        if self.is_constant() {
            return self;
        }
        unsafe {
            let (context, of) = (pg_sys::CreateStandaloneExprContext(), pg_sys::exprType(self.0));
            (*context).ecxt_param_list_info = parameters;
            pg_sys::fix_opfuncids(self.0);
            let value = evaluate(server!(ExecInitExprWithParams(self.0.cast(), parameters)), context);
            let collation = pg_sys::exprCollation(self.0);
            let constant = value.map_or_else(
                || pg_sys::makeNullConst(of, -1, collation),
                |value| Self::of_value(Type::of(of), Type::of(of).value(value, &mut Vec::new())).0.cast(),
            );
            ((*constant).consttype, (*constant).constcollid) = (of, collation);
            pg_sys::FreeExprContext(context, true);
            Self(constant.cast())
        }
    }

    /// For one that has no parameters.
    pub fn evaluated_now(self) -> Self {
        assert!(self.needs() == Needs::Nothing);
        // SAFETY: it reads nothing from its context.
        unsafe { self.evaluated(null_mut()) }
    }

    /// # Safety
    /// The datum is a value of this term.
    pub(in crate::pg) unsafe fn values(&self, datum: Option<Datum>, is_list: bool) -> Values {
        unsafe {
            let of = if is_list { Type::new(self.of().element(), self.of().collation) } else { self.of() };
            let all = match datum {
                Some(array) if is_list => memory::in_scratch(|| {
                    datum::elements(array).into_iter().map(|it| Owned::of_datum(of, it)).collect()
                }),
                datum => Vec::from_iter(datum.map(|it| Owned::of_datum(of, it))),
            };
            Values { of, all }
        }
    }
}

impl PartialEq for Term {
    fn eq(&self, other: &Self) -> bool {
        // SAFETY: both are nodes.
        unsafe { pg_sys::equal(self.0.cast(), other.0.cast()) }
    }
}

impl Condition {
    /// Each way in which a clause is one. `column` gives the number of a variable that is a column of the table.
    ///
    /// # Safety
    /// The clause is an expression.
    pub(in crate::pg) unsafe fn all_in(
        clause: *mut Node,
        column: &impl Fn(&pg_sys::Var) -> Option<i64>,
    ) -> Vec<Self> {
        unsafe {
            let (operator, collation, arguments, is_list) =
                if let Some(it) = cast::<pg_sys::OpExpr>(clause, NodeTag::T_OpExpr) {
                    (it.opno, it.inputcollid, it.args, false)
                } else {
                    let list = cast::<pg_sys::ScalarArrayOpExpr>(clause, NodeTag::T_ScalarArrayOpExpr)
                        .filter(|it| it.useOr);
                    let Some(it) = list else { return Vec::new() };
                    (it.opno, it.inputcollid, it.args, true)
                };
            let Ok::<[*mut Node; 2], _>(sides) = Vec::from_iter(items(arguments)).try_into() else {
                return Vec::new();
            };
            let (mut left, mut right) = (Oid::INVALID, Oid::INVALID);
            pg_sys::op_input_types(operator, &mut left, &mut right);
            let condition = |at: usize| {
                let (mut subject, term) = (sides[at], Term(sides[1 - at]));
                while let Some(relabeled) = cast::<pg_sys::RelabelType>(subject, NodeTag::T_RelabelType) {
                    subject = relabeled.arg.cast();
                }
                let column = match cast::<pg_sys::Var>(subject, NodeTag::T_Var) {
                    Some(variable) => Some(column(variable)?),
                    None if Term(subject).is_constant() => return None,
                    None => None,
                };
                let types = [[left, right], [right, left]][at];
                Some(Self { column, operator, types, collation, term, is_list, subject, clause })
            };
            (0..if is_list { 1 } else { 2 }).filter_map(condition).collect()
        }
    }

    /// Whether its operator is the equality of a B-tree operator class, under the same collation or one as strict.
    pub fn is_equality(&self, class: Oid, collation: Oid) -> bool {
        // SAFETY: catalog lookups.
        unsafe {
            let is_strict = |it: Oid| it == Oid::INVALID || pg_sys::get_collation_isdeterministic(it);
            let (family, own) = (pg_sys::get_opclass_family(class), pg_sys::get_opclass_input_type(class));
            let equal = pg_sys::BTEqualStrategyNumber as i32;
            pg_sys::get_op_opfamily_strategy(self.operator, family) == equal
                && pg_sys::op_volatile(self.operator) as u8 == b'i'
                && self.types[0] == own
                && pg_sys::get_opfamily_member(family, own, self.types[1], equal as i16) != Oid::INVALID
                && (self.collation == collation || (is_strict(self.collation) && is_strict(collation)))
        }
    }
}
