//! An expression of a query or a plan: what its value depends on, and how to get that value.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid, ParamListInfo};

use crate::pg::runtime::boundary::server;
use crate::pg::runtime::memory;
use crate::pg::sql::parameter::Parameter;
use crate::pg::values::datum;
use crate::pg::values::fields::Owned;
use crate::pg::values::nodes::{cast, copied, evaluate, list_of, make};
use crate::pg::values::types::{Type, Value};
use crate::pg::values::walk::{self, Step};

/// An expression of a query or a plan. It lasts only for the hook that it was given to.
#[derive(Clone, Copy)]
pub struct Term {
    pub(in crate::pg) node: *mut Node,
}

/// The value of a term, or the elements of an array, less any NULL.
#[derive(PartialEq)]
pub struct Values {
    pub of: Type,
    pub all: Vec<Owned>,
}

/// What a term's value depends on, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Needs {
    Nothing,
    /// The statement's parameters.
    Parameters,
    /// Rows, or values that other nodes of the plan pass down.
    Rows,
}

impl Needs {
    /// What one node of an expression needs, apart from its children.
    ///
    /// # Safety
    /// The pointer is to a node.
    unsafe fn of(node: *mut Node) -> Self {
        use NodeTag::*;
        match unsafe { (*node).type_ } {
            T_Param => match unsafe { (*node.cast::<pg_sys::Param>()).paramkind } {
                pg_sys::ParamKind::PARAM_EXTERN => Self::Parameters,
                _ => Self::Rows,
            },
            T_Var | T_PlaceHolderVar | T_SubLink | T_SubPlan | T_AlternativeSubPlan | T_Aggref
            | T_GroupingFunc => Self::Rows,
            _ => Self::Nothing,
        }
    }
}

impl Term {
    /// The term for a node that is an expression.
    pub(in crate::pg) fn new(node: *mut Node) -> Self {
        Self { node }
    }

    /// A constant.
    pub fn of_value(of: Type, value: Value) -> Self {
        let mut length = 0;
        let mut by_value = false;
        // SAFETY: the constant has its own copy of a datum of this type.
        let constant = unsafe {
            let datum = of.lasting_datum(value);
            pg_sys::get_typlenbyval(of.oid, &mut length, &mut by_value);
            pg_sys::makeConst(of.oid, -1, Oid::INVALID, length.into(), datum, false, by_value)
        };
        Self::new(constant.cast())
    }

    /// A constant array of these values. `None` if their type has no array type.
    pub fn of_list<'a>(of: Type, values: impl Iterator<Item = Value<'a>>) -> Option<Self> {
        let (array_type, array) = Parameter::array(of, values)?.into_value()?;
        Some(Self::of_value(array_type, array.value()))
    }

    /// An array of terms that have one type, which is a constant if they all are. `None` if the type has no array type.
    pub(in crate::pg) fn of_terms(terms: &[Self]) -> Option<Self> {
        let element = terms.first()?.value_type();
        // SAFETY: each term is an expression whose values are those of the element type.
        unsafe {
            let array = make::<pg_sys::ArrayExpr>(NodeTag::T_ArrayExpr);
            array.element_typeid = element.oid;
            array.array_typeid = pg_sys::get_array_type(element.oid);
            array.array_collid = pg_sys::exprCollation(terms[0].node);
            array.elements = list_of(terms.iter().map(|term| copied(term.node)));
            if array.array_typeid == Oid::INVALID {
                return None;
            }
            let array = Self::new(std::ptr::from_mut(array).cast());
            Some(if terms.iter().all(Self::is_constant) { array.evaluated_now() } else { array })
        }
    }

    pub fn is_constant(&self) -> bool {
        // SAFETY: a term is a node.
        unsafe { pgrx::is_a(self.node, NodeTag::T_Const) }
    }

    /// The type of the term's value.
    pub fn value_type(&self) -> Type {
        // SAFETY: a term is an expression.
        unsafe { Type::new(pg_sys::exprType(self.node), pg_sys::exprCollation(self.node)) }
    }

    pub fn is_volatile(&self) -> bool {
        // SAFETY: a term is an expression.
        unsafe { pg_sys::contain_volatile_functions(self.node) }
    }

    /// Whether the term has one value for the whole statement, which can be had before the statement starts.
    pub fn is_fixed(&self) -> bool {
        self.needs() <= Needs::Parameters
    }

    /// Whether evaluating the term could raise an error.
    pub fn may_fail(&self) -> bool {
        // SAFETY: a term is a node.
        !self.is_constant() && !unsafe { pgrx::is_a(self.node, NodeTag::T_Param) }
    }

    /// Whether the term [is fixed](Self::is_fixed), and depends on the statement's parameters.
    pub fn has_parameters(&self) -> bool {
        self.needs() == Needs::Parameters
    }

    fn needs(&self) -> Needs {
        if self.is_constant() {
            return Needs::Nothing;
        }
        let mut most = Needs::Nothing;
        // SAFETY: a term is an expression.
        unsafe {
            walk::expression(self.node, |node| {
                most = most.max(Needs::of(node));
                if most == Needs::Rows { Step::Stop } else { Step::Descend }
            });
        }
        if most != Needs::Rows && self.is_volatile() { Needs::Rows } else { most }
    }

    /// The value of a constant, or if `is_list`, the elements of a constant array. `None` for any other term.
    pub fn constant(&self, is_list: bool) -> Option<Values> {
        // SAFETY: the node is cast to the type that its tag names.
        let constant = unsafe { cast::<pg_sys::Const>(self.node, NodeTag::T_Const) }?;
        let datum = if constant.constisnull { None } else { Some(constant.constvalue) };
        // SAFETY: the datum is the term's own value.
        Some(unsafe { self.values(datum, is_list) })
    }

    /// Evaluates a term, and returns its value as a constant.
    ///
    /// # Safety
    /// The term [is fixed](Self::is_fixed) and may be changed, and these are its statement's parameters.
    pub(in crate::pg) unsafe fn evaluated(self, parameters: ParamListInfo) -> Self {
        if self.is_constant() {
            return self;
        }
        unsafe {
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_param_list_info = parameters;
            let type_oid = pg_sys::exprType(self.node);
            pg_sys::fix_opfuncids(self.node);
            let state = server!(ExecInitExprWithParams(self.node.cast(), parameters));
            let result = evaluate(state, context);

            let collation = pg_sys::exprCollation(self.node);
            let constant = match result {
                Some(datum) => {
                    let of = Type::of(type_oid);
                    Self::of_value(of, of.value(datum, &mut Vec::new())).node.cast()
                }
                None => pg_sys::makeNullConst(type_oid, -1, collation),
            };
            // `Type` stands for the base type of a domain, and the constant is to have the term's own.
            (*constant).consttype = type_oid;
            (*constant).constcollid = collation;

            pg_sys::FreeExprContext(context, true);
            Self::new(constant.cast())
        }
    }

    /// Evaluates a term that is fixed and has no parameters, and returns its value as a constant.
    pub fn evaluated_now(self) -> Self {
        assert!(self.needs() == Needs::Nothing);
        // SAFETY: the term reads nothing from its context.
        unsafe { self.evaluated(null_mut()) }
    }

    /// A copy of a value of the term, or if `is_list`, of the elements of that array. `None` stands for NULL.
    ///
    /// # Safety
    /// The datum is a value of this term.
    pub(in crate::pg) unsafe fn values(&self, datum: Option<Datum>, is_list: bool) -> Values {
        let own_type = self.value_type();
        let of = if is_list { Type::new(own_type.element(), own_type.collation) } else { own_type };
        let copy = |datum| unsafe { Owned::of_datum(of, datum) };
        let all = match datum {
            Some(array) if is_list => {
                memory::in_scratch(|| unsafe { datum::elements(array) }.into_iter().map(copy).collect())
            }
            Some(datum) => vec![copy(datum)],
            None => Vec::new(),
        };
        Values { of, all }
    }
}

impl PartialEq for Term {
    fn eq(&self, other: &Self) -> bool {
        // SAFETY: both terms are nodes.
        unsafe { pg_sys::equal(self.node.cast(), other.node.cast()) }
    }
}
