//! Checks the comparisons of `ctid`s in a query, and pairs those that can be paired.

use pgrx::pg_sys::{self, Oid, RTEKind};

use super::compared::Compared;
use super::locators::{CTID, Locators};
use super::pairing::Pairing;
use super::scopes::Scopes;
use super::unchecked;
use crate::pg::planning::permissions::RangeTable;
use crate::pg::planning::query::Query;

impl Query {
    /// Whether the statement reads the `ctid` of a partitioned table that is wanted. The entry of each partitioned table
    /// whose `ctid` it reads is marked as checked.
    pub fn reads_ctids(&mut self, is_wanted: impl Fn(Oid) -> bool) -> bool {
        let mut reads_any = false;
        self.visit_entries(|query, entry, _| {
            if entry.rtekind != RTEKind::RTE_RELATION
                || entry.relkind as u8 != pg_sys::RELKIND_PARTITIONED_TABLE
            {
                return;
            }
            // SAFETY: the entry is one of the query's.
            let permissions = unsafe { RangeTable::of_query(&*query).permissions(entry) };
            if permissions.is_some_and(|permissions| permissions.reads(CTID)) {
                unchecked::mark_checked(entry);
                reads_any |= is_wanted(entry.relid);
            }
        });
        reads_any
    }

    /// Pairs the comparisons that can be paired. If another comparison could take one row for another, changes nothing
    /// and returns the table of those rows. `locators` gives `None` for a table that is not wanted.
    pub fn pair_ctids(&mut self, locators: impl Fn(Oid) -> Option<Locators>) -> Result<(), Oid> {
        // SAFETY: the query is rewritten, and may be changed.
        unsafe {
            let scopes = Scopes::of(self.top);
            let all: Vec<_> =
                scopes.comparisons.iter().map(|comparison| Compared::new(comparison, &scopes)).collect();

            let mut pairings = Vec::new();
            for compared in &all {
                let bare = compared.bare_ctids(&all, &locators);
                if bare.is_empty() {
                    continue;
                }
                if let Some(pairing) = Pairing::of(compared.comparison, &scopes) {
                    pairings.push(pairing);
                } else if let Some(table) = compared.ambiguous_table(&bare, self.top) {
                    return Err(table);
                }
            }

            for pairing in pairings {
                pairing.apply(&scopes);
            }
        }
        Ok(())
    }
}
