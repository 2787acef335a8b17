//! Has a `ctid` of a partitioned table name one row, as it does in a plain table.
//!
//! Each partition numbers its own rows, so a `ctid` alone names a row in every one. Where a statement compares two
//! that it reads from the same table, [`pairing`] has it compare their `tableoid` too. Any other comparison is left
//! alone if the statement says which partition it means, and is reported if not.

mod compared;
mod pairing;
mod scopes;

use pgrx::pg_sys::{self, AclMode, Oid, RTEKind, RangeTblEntry};

use super::Query;
use crate::pg::nodes::items;
use crate::pg::permissions::{Permissions, RangeTable};
use compared::Compared;
use pairing::Pairing;
use scopes::Scopes;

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
            let compared: Vec<_> =
                scopes.comparisons.iter().map(|comparison| Compared::new(comparison, &scopes)).collect();
            let mut pairings = Vec::new();
            for one in &compared {
                let bare = one.bare_ctids(&compared, &locators);
                if bare.is_empty() {
                    continue;
                }
                if let Some(pairing) = Pairing::of(one.comparison, &scopes) {
                    pairings.push(pairing);
                } else if let Some(table) = one.ambiguous_table(&bare, self.top) {
                    return Err(table);
                }
            }
            for pairing in pairings {
                pairing.apply(&scopes);
            }
            Ok(())
        }
    }
}

/// Whether a plan scans a partitioned table for its `ctid` without its `tableoid`, and [`Query::reads_ctids`] has
/// not seen that. It was made before the library was loaded, or the planner has inlined a function.
pub(in crate::pg) fn is_unchecked(entry: &RangeTblEntry, permissions: &Permissions) -> bool {
    let is_only_filled =
        permissions.required & !(pg_sys::ACL_SELECT as AclMode) == pg_sys::ACL_INSERT as AclMode;
    entry.relkind as u8 == b'p'
        && !entry.funcordinality
        && !is_only_filled
        && permissions.reads(CTID)
        && !permissions.reads(TABLEOID)
}

/// Whether that is so of any table of a plan.
///
/// # Safety
/// It is a plan.
pub(in crate::pg) unsafe fn has_unchecked(plan: *mut pg_sys::PlannedStmt) -> bool {
    unsafe {
        let range_table = RangeTable::of_plan(&*plan);
        let is_it = |entry: &RangeTblEntry| {
            range_table.permissions(entry).is_some_and(|all| is_unchecked(entry, &all))
        };
        items(range_table.entries).any(|entry| is_it(&*entry))
    }
}
