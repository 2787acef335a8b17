//! Whether a comparison of `ctid`s could take one row for another.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::locators::{CTID, Locators, TABLEOID};
use super::scopes::{Column, Comparison, Scopes};
use crate::pg::values::nodes::{cast, items};
use crate::pg::values::walk::{self, Step};

// SAFETY, for all here: the statement is a rewritten query, and each node is cast to the type that its tag names.

/// A comparison, with the columns that its operands are computed from.
pub(super) struct Compared<'a> {
    pub comparison: &'a Comparison,
    columns: Vec<Column>,
}

/// A `ctid` that is compared without its `tableoid`.
pub(super) struct Bare {
    column: Column,
    locators: Locators,
}

impl<'a> Compared<'a> {
    pub unsafe fn new(comparison: &'a Comparison, scopes: &Scopes) -> Self {
        Self { comparison, columns: unsafe { scopes.columns_in(comparison) } }
    }

    /// Whether it reads a column of the same scan as `ctid`.
    fn reads(&self, ctid: &Column, is_wanted: impl Fn(i32) -> bool) -> bool {
        self.columns.iter().any(|column| column.entry == ctid.entry && is_wanted(column.number))
    }

    /// The `ctid`s of wanted tables whose `tableoid` neither it compares, nor an equality that must hold with it.
    pub unsafe fn bare_ctids(&self, all: &[Self], locators: impl Fn(Oid) -> Option<Locators>) -> Vec<Bare> {
        let mut bare = Vec::new();
        for ctid in self.columns.iter().filter(|column| column.number == CTID) {
            let has_tableoid = |other: &Self| other.reads(ctid, |number| number == TABLEOID);
            let is_companion = |other: &&Self| {
                other.comparison.conjunction == self.comparison.conjunction
                    && unsafe { equated(other.comparison.node) }.is_some()
            };
            if !has_tableoid(self)
                && !all.iter().filter(is_companion).any(has_tableoid)
                && let Some(locators) = locators(unsafe { (*ctid.entry).relid })
            {
                bare.push(Bare { column: *ctid, locators });
            }
        }
        bare
    }

    /// The table of one of these whose partition the statement does not tell in another way.
    pub unsafe fn ambiguous_table(&self, bare: &[Bare], statement: *mut pg_sys::Query) -> Option<Oid> {
        unsafe {
            let only_reads =
                (*statement).commandType == pg_sys::CmdType::CMD_SELECT && !(*statement).hasModifyingCTE;
            if only_reads && self.is_about_pages() {
                return None;
            }
            // Two scans that each give one row may still give them from two partitions.
            let is_one_scan = bare.iter().all(|other| other.column.entry == bare[0].column.entry);
            let is_told = |ctid: &&Bare| {
                let Locators { partition_key, unique_columns } = &ctid.locators;
                let tells_rows_apart = |number: i32| {
                    i64::from(number) == *partition_key || unique_columns.contains(&number.into())
                };
                let is_clause = self.comparison.node.is_null();
                (is_clause && self.reads(&ctid.column, tells_rows_apart)) || ctid.is_located(is_one_scan)
            };
            bare.iter().find(|ctid| !is_told(ctid)).map(|ctid| (*ctid.column.entry).relid)
        }
    }

    /// Whether it compares with a constant such as `(100,0)`, which is the start of a page and names no row.
    unsafe fn is_about_pages(&self) -> bool {
        self.comparison.operands.iter().any(|&operand| unsafe {
            let constant = cast::<pg_sys::Const>(operand, NodeTag::T_Const);
            let place =
                constant.filter(|constant| constant.consttype == pg_sys::TIDOID && !constant.constisnull);
            place.is_some_and(|place| {
                (*place.constvalue.cast_mut_ptr::<pg_sys::ItemPointerData>()).ip_posid == 0
            })
        })
    }
}

impl Bare {
    /// Whether the WHERE clause of its scan says which partition its row is in: that its `tableoid` or its partition
    /// key equals something, or if `by_key_too`, that a unique column equals one value.
    unsafe fn is_located(&self, by_key_too: bool) -> bool {
        unsafe {
            let locates = |subject: *mut Node, value: *mut Node| {
                let Some(number) = self.own_column(subject) else { return false };
                let is_key = self.locators.unique_columns.contains(&number)
                    && !pg_sys::contain_vars_of_level(value, 0);
                [TABLEOID.into(), self.locators.partition_key].contains(&number) || (by_key_too && is_key)
            };
            let condition =
                (*self.column.query).jointree.as_ref().map_or(std::ptr::null_mut(), |from| from.quals);
            walk::expression(condition, |node| {
                let boolean = cast::<pg_sys::BoolExpr>(node, NodeTag::T_BoolExpr);
                match equated(node) {
                    Some([left, right]) if locates(left, right) || locates(right, left) => Step::Stop,
                    _ if boolean.is_some_and(|all| all.boolop == pg_sys::BoolExprType::AND_EXPR) => {
                        Step::Descend
                    }
                    _ => Step::Skip,
                }
            })
        }
    }

    /// The number of the column of its scan that an expression is, but for implicit casts.
    unsafe fn own_column(&self, expression: *mut Node) -> Option<i64> {
        let variable =
            unsafe { cast::<pg_sys::Var>(pg_sys::strip_implicit_coercions(expression), NodeTag::T_Var) }?;
        (variable.varlevelsup == 0 && variable.varno == self.column.position)
            .then_some(variable.varattno.into())
    }
}

/// The two sides of a node that is an equality.
unsafe fn equated(node: *mut Node) -> Option<[*mut Node; 2]> {
    unsafe {
        let call = cast::<pg_sys::OpExpr>(node, NodeTag::T_OpExpr)?;
        let sides = Vec::from_iter(items(call.args)).try_into().ok();
        sides.filter(|_| pg_sys::get_oprrest(call.opno) == pg_sys::F_EQSEL.into())
    }
}
