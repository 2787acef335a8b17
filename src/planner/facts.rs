//! What a plan rests on, and whether that holds for the snapshot that it is to run under.
//!
//! [`notes`](super::notes) has the form in which a plan keeps its facts.

use std::collections::BTreeSet;

use pgrx::pg_sys::Oid;

use super::lookup::{Lookup, trusted_layout};
use super::shapes;
use crate::layout::lookups::CachedLayout;
use crate::layout::state::routes::Route;
use crate::pg::planning::{self, Term};
use crate::pg::{self, ExecutorStart, Role};

pub enum Fact {
    /// The rows of a lookup lie in the bins of these routes. If the scan `is_narrowed`, each partition is searched
    /// only for the nodes that have a route to it, so the rows of each node lie in the bins of its own routes.
    InBins { table: Oid, lookup: Lookup, is_narrowed: bool, routes: BTreeSet<Route> },
    /// A call has this value.
    Equals { call: Term, value: Term },
    /// A query on a table was rewritten for this reader.
    Reads { table: Oid, reader: Reader },
    /// The rows of a lookup by key are to be changed or locked. This assumes nothing and so always holds: it tells
    /// [`writers`](super::writers) which keys to claim.
    Writes { table: Oid, lookup: Lookup },
    /// Rows are to be changed or locked by keys that are known only as the plan runs. This always holds too.
    WritesAny { table: Oid },
    /// The cursor of this name reads these partitions of a table, and no other.
    UnderCursor { table: Oid, name: Term, partitions: Vec<Oid> },
}

/// What must be the same for a query on a table to be rewritten as it was.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Reader {
    pub role: Role,
    /// Whether and why the table's policies apply to the role, as [`pg::row_security_on`] tells it.
    pub row_security: i32,
    /// The number of the layout's parent column, or 0 if the table has no layout that works.
    pub parent_column: i64,
}

impl Reader {
    /// The caller, as a reader of this table.
    pub fn current(table: Oid) -> Self {
        let parent_column = CachedLayout::of(table).map_or(0, |cached| cached.layout.parent.number);
        Self { role: Role::current(), row_security: pg::row_security_on(table), parent_column }
    }
}

impl Fact {
    /// Whether the fact is true for a statement that is about to start.
    pub fn holds(&self, start: &ExecutorStart) -> bool {
        match self {
            Self::InBins { table, lookup, is_narrowed, routes } => match current_routes(*table, lookup) {
                Some(current) if *is_narrowed => current.is_subset(routes),
                Some(current) => bins_of(&current).is_subset(&bins_of(routes)),
                None => false,
            },
            Self::Equals { call, value } => start.evaluated(*call) == *value,
            Self::Reads { table, reader } => Reader::current(*table) == *reader,
            Self::Writes { .. } | Self::WritesAny { .. } => true,
            Self::UnderCursor { table, name, partitions } => {
                partitions_under(start.evaluated(*name), *table) == *partitions
            }
        }
    }
}

/// The partitions of a table that the cursor of this constant name reads.
pub fn partitions_under(cursor: Term, table: Oid) -> Vec<Oid> {
    let tables = planning::tables_under(cursor);
    shapes::of(table).members.iter().map(|member| member.oid).filter(|oid| tables.contains(oid)).collect()
}

/// Repeats a lookup by constants under the calling statement's snapshot.
fn current_routes(table: Oid, lookup: &Lookup) -> Option<BTreeSet<Route>> {
    let cached = trusted_layout(table)?;
    lookup.by.routes(&cached, &lookup.constants()?)
}

fn bins_of(routes: &BTreeSet<Route>) -> BTreeSet<Option<i32>> {
    routes.iter().map(|route| route.bin).collect()
}
