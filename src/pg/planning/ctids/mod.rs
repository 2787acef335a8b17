//! Has a `ctid` of a partitioned table name one row, as it does in a plain table.
//!
//! Each partition numbers its own rows, so a `ctid` alone names a row in every one. Where a statement compares two
//! that it reads from the same table, [`pairing`] has it compare their `tableoid` too. Any other comparison is left
//! alone if the statement says which partition it means, and is reported if not.

mod pairing;
mod scopes;

use foldhash::HashSet;
use pgrx::pg_sys::{self, Node, NodeTag, Oid, RTEKind, RangeTblEntry};

use super::Query;
use crate::pg::nodes::{cast, items};
use crate::pg::permissions::{Permissions, RangeTable};
use crate::pg::walk::{self, Step};
use pairing::Pairing;
use scopes::{Column, Scopes};

const CTID: i32 = pg_sys::SelfItemPointerAttributeNumber;
const TABLEOID: i32 = pg_sys::TableOidAttributeNumber;

/// What tells the partition of a row of one table, besides its `tableoid`.
pub struct Locators {
    pub partition_key: i64,
    /// The columns that are unique across all partitions.
    pub unique_columns: Vec<i64>,
}

impl Query {
    /// Whether it reads the `ctid` of a table that is wanted. It marks the entries for [`is_unchecked`].
    pub fn reads_ctids(&mut self, is_wanted: impl Fn(Oid) -> bool) -> bool {
        let mut reads_any = false;
        // SAFETY: the entry is one of the query's.
        self.any_entry(|query, entry, _| unsafe {
            let is_partitioned = entry.rtekind == RTEKind::RTE_RELATION && entry.relkind as u8 == b'p';
            if is_partitioned
                && RangeTable::of_query(&*query).permissions(entry).is_some_and(|all| all.reads(CTID))
            {
                // The entry of a relation has no other use for this field, and the plan keeps it.
                entry.funcordinality = true;
                reads_any |= is_wanted(entry.relid);
            }
            false
        });
        reads_any
    }

    /// Pairs the comparisons that can be paired. If another could take one row for another, it changes nothing and
    /// returns that table. `locators` is `None` for a table that is not wanted.
    pub fn pair_ctids(&mut self, locators: impl Fn(Oid) -> Option<Locators>) -> Result<(), Oid> {
        // SAFETY: the query is rewritten, and may be changed.
        unsafe {
            let scopes = Scopes::of(self.top);
            let operands: Vec<_> =
                scopes.comparisons.iter().map(|comparison| scopes.system_columns_in(comparison)).collect();
            let with_tableoid: HashSet<_> = operands
                .iter()
                .flatten()
                .filter(|column| column.number == TABLEOID)
                .map(|column| column.entry)
                .collect();
            let mut pairings = Vec::new();
            for (comparison, columns) in scopes.comparisons.iter().zip(&operands) {
                let is_bare =
                    |column: &&Column| column.number == CTID && !with_tableoid.contains(&column.entry);
                let with_locators = |column: &Column| Some((*column, locators((*column.entry).relid)?));
                let bare: Vec<_> = columns.iter().filter(is_bare).filter_map(with_locators).collect();
                if bare.is_empty() {
                    continue;
                }
                if let Some(pairing) = Pairing::of(comparison, &scopes) {
                    pairings.push(pairing);
                } else if let Some((column, _)) =
                    bare.iter().find(|(column, locators)| !is_located(column, locators))
                {
                    return Err((*column.entry).relid);
                }
            }
            for pairing in pairings {
                pairing.apply(&scopes);
            }
            Ok(())
        }
    }
}

/// Whether a plan reads the `ctid` of a partitioned table without its `tableoid`, and [`Query::reads_ctids`] has
/// not seen that. It was made before the library was loaded, or the planner has inlined a function.
pub(in crate::pg) fn is_unchecked(entry: &RangeTblEntry, permissions: &Permissions) -> bool {
    !entry.funcordinality && permissions.reads(CTID) && !permissions.reads(TABLEOID)
}

/// Whether the WHERE clause of its query says which partition a row is in: that its partition key equals something,
/// or a unique column equals one value.
unsafe fn is_located(column: &Column, locators: &Locators) -> bool {
    unsafe {
        let is_locator = |subject: *mut Node, value: *mut Node| {
            let subject = cast::<pg_sys::Var>(pg_sys::strip_implicit_coercions(subject), NodeTag::T_Var);
            let is_own =
                |variable: &&mut pg_sys::Var| variable.varlevelsup == 0 && variable.varno == column.position;
            let Some(number) = subject.filter(is_own).map(|variable| i64::from(variable.varattno)) else {
                return false;
            };
            number == locators.partition_key
                || (locators.unique_columns.contains(&number) && !pg_sys::contain_vars_of_level(value, 0))
        };
        let condition = (*column.query).jointree.as_ref().map_or(std::ptr::null_mut(), |from| from.quals);
        walk::expression(condition, |node| {
            if cast::<pg_sys::BoolExpr>(node, NodeTag::T_BoolExpr)
                .is_some_and(|all| all.boolop == pg_sys::BoolExprType::AND_EXPR)
            {
                return Step::Descend;
            }
            let Some(call) = cast::<pg_sys::OpExpr>(node, NodeTag::T_OpExpr) else { return Step::Skip };
            let is_equality = pg_sys::get_oprrest(call.opno) == pg_sys::F_EQSEL.into();
            match Vec::from_iter(items(call.args))[..] {
                [left, right] if is_equality && (is_locator(left, right) || is_locator(right, left)) => {
                    Step::Stop
                }
                _ => Step::Skip,
            }
        })
    }
}
