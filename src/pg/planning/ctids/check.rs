//! Checks the comparisons of `ctid`s in a query, and pairs those that can be paired.

use pgrx::pg_sys::{Oid, RTEKind};

use super::compared::Compared;
use super::locators::{CTID, Locators};
use super::pairing::Pairing;
use super::scopes::Scopes;
use crate::pg::planning::permissions::RangeTable;
use crate::pg::planning::query::Query;

impl Query {
    /// Whether it reads the `ctid` of a table that is wanted. It marks the entries for `is_unchecked`.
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
