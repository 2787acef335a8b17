//! Whether a comparison of `ctid`s could take one row for another.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::comparisons::Comparison;
use super::locators::{CTID, Locators, TABLEOID};
use super::origins::{self, Column};
use super::scopes::Scopes;
use crate::pg::values::nodes::{cast, items};
use crate::pg::values::walk::{self, Step};

// SAFETY, for this whole file: the statement is a rewritten query, and each node is cast to the type that its tag names.

/// A comparison, with the columns that its operands are computed from.
pub(super) struct Compared<'a> {
    pub comparison: &'a Comparison,
    columns: Vec<Column>,
}

/// A `ctid` that is compared without its `tableoid`.
pub(super) struct BareCtid {
    column: Column,
    locators: Locators,
}

impl<'a> Compared<'a> {
    pub unsafe fn new(comparison: &'a Comparison, scopes: &Scopes) -> Self {
        Self { comparison, columns: unsafe { origins::columns_in(comparison, scopes) } }
    }

    /// Whether the comparison reads a wanted column of the same scan as `ctid`.
    fn reads(&self, ctid: &Column, is_wanted: impl Fn(i32) -> bool) -> bool {
        self.columns.iter().any(|column| column.entry == ctid.entry && is_wanted(column.number))
    }

    /// The `ctid`s of wanted tables whose `tableoid` is compared neither here, nor by an equality among `all` that must
    /// hold along with this comparison.
    pub unsafe fn bare_ctids(
        &self,
        all: &[Self],
        locators: impl Fn(Oid) -> Option<Locators>,
    ) -> Vec<BareCtid> {
        let is_companion = |other: &&Self| {
            other.comparison.conjunction == self.comparison.conjunction
                && unsafe { sides_of_equality(other.comparison.node) }.is_some()
        };
        let mut bare = Vec::new();
        for ctid in self.columns.iter().filter(|column| column.number == CTID) {
            let reads_tableoid = |compared: &Self| compared.reads(ctid, |number| number == TABLEOID);
            if !reads_tableoid(self)
                && !all.iter().filter(is_companion).any(reads_tableoid)
                && let Some(locators) = locators(unsafe { (*ctid.entry).relid })
            {
                bare.push(BareCtid { column: *ctid, locators });
            }
        }
        bare
    }

    /// The table of the first of these `ctid`s whose partition the statement does not tell in another way.
    pub unsafe fn ambiguous_table(&self, bare: &[BareCtid], statement: *mut pg_sys::Query) -> Option<Oid> {
        let statement = unsafe { &*statement };
        let only_reads = statement.commandType == pg_sys::CmdType::CMD_SELECT && !statement.hasModifyingCTE;
        if only_reads && unsafe { self.is_about_pages() } {
            return None;
        }

        // Two scans that each give one row may still give them from two partitions.
        let is_one_scan = bare.iter().all(|other| other.column.entry == bare[0].column.entry);
        for ctid in bare {
            if !self.is_clause_that_locates(ctid) && !unsafe { ctid.is_located(is_one_scan) } {
                return Some(unsafe { (*ctid.column.entry).relid });
            }
        }
        None
    }

    /// Whether the comparison is a clause such as GROUP BY that also has the partition key or a unique column of the
    /// scan of `ctid`.
    fn is_clause_that_locates(&self, ctid: &BareCtid) -> bool {
        let Locators { partition_key, unique_columns } = &ctid.locators;
        let tells_rows_apart =
            |number: i32| i64::from(number) == *partition_key || unique_columns.contains(&number.into());
        self.comparison.node.is_null() && self.reads(&ctid.column, tells_rows_apart)
    }

    /// Whether an operand is a constant such as `(100,0)`, which is the start of a page and names no row.
    unsafe fn is_about_pages(&self) -> bool {
        self.comparison.operands.iter().any(|&operand| unsafe {
            let Some(constant) = cast::<pg_sys::Const>(operand, NodeTag::T_Const) else { return false };
            constant.consttype == pg_sys::TIDOID
                && !constant.constisnull
                && (*constant.constvalue.cast_mut_ptr::<pg_sys::ItemPointerData>()).ip_posid == 0
        })
    }
}

impl BareCtid {
    /// Whether the WHERE clause of the scan says which partition the row is in: that its `tableoid` or its partition
    /// key equals something, or if `by_unique_too`, that a unique column equals one value.
    unsafe fn is_located(&self, by_unique_too: bool) -> bool {
        let locates = |subject: *mut Node, value: *mut Node| {
            let Some(number) = (unsafe { self.own_column(subject) }) else { return false };
            let names_one_row = self.locators.unique_columns.contains(&number)
                && !unsafe { pg_sys::contain_vars_of_level(value, 0) };
            number == i64::from(TABLEOID)
                || number == self.locators.partition_key
                || (by_unique_too && names_one_row)
        };
        let visit = |node: *mut Node| {
            if let Some([left, right]) = unsafe { sides_of_equality(node) }
                && (locates(left, right) || locates(right, left))
            {
                return Step::Stop;
            }
            match unsafe { cast::<pg_sys::BoolExpr>(node, NodeTag::T_BoolExpr) } {
                Some(boolean) if boolean.boolop == pg_sys::BoolExprType::AND_EXPR => Step::Descend,
                _ => Step::Skip,
            }
        };
        let Some(from) = (unsafe { (*self.column.query).jointree.as_ref() }) else { return false };
        unsafe { walk::expression(from.quals, visit) }
    }

    /// The number of the column that an expression is, but for implicit casts, if that column is of the same scan.
    unsafe fn own_column(&self, expression: *mut Node) -> Option<i64> {
        let variable =
            unsafe { cast::<pg_sys::Var>(pg_sys::strip_implicit_coercions(expression), NodeTag::T_Var) }?;
        let is_own = variable.varlevelsup == 0 && variable.varno == self.column.entry_number;
        is_own.then_some(variable.varattno.into())
    }
}

/// The two sides of a node that is an equality.
unsafe fn sides_of_equality(node: *mut Node) -> Option<[*mut Node; 2]> {
    let call = unsafe { cast::<pg_sys::OpExpr>(node, NodeTag::T_OpExpr) }?;
    let arguments: Vec<*mut Node> = unsafe { items(call.args) }.collect();
    let [left, right] = arguments[..] else { return None };
    let is_equality = unsafe { pg_sys::get_oprrest(call.opno) } == pg_sys::F_EQSEL.into();
    is_equality.then_some([left, right])
}
