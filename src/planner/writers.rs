//! In READ COMMITTED, has a write by key wait for a move of its row, and start after it.
//!
//! A writer that meets a row which has just changed partition can only fail. So it claims the key before it starts,
//! and looks whether a run has locked the row. A run locks rows and then looks for claims. Whichever comes second
//! sees the other: the run leaves the row for later, or the writer waits and takes a new snapshot.
//!
//! A writer whose keys come from a join or a subquery cannot name them beforehand, and so claims all rows.

use pgrx::pg_sys::Oid;

use super::facts::Fact;
use super::lookup::{self, Argument, By, Lookup};
use super::notes;
use crate::layout::lookups::CachedLayout;
use crate::pg::planning::{Note, Scan, Values};
use crate::pg::{self, ExecutorStart, Visibility, transaction};
use crate::run::claims;

/// Notes which keys a scan's rows are to be claimed by. `by_fixed_terms` is its lookup, if one can be made beforehand.
pub fn note_keys(scan: &Scan, cached: &CachedLayout, by_fixed_terms: Option<&Lookup>) {
    let table = scan.table;
    if let Some(lookup) = by_fixed_terms.filter(|lookup| lookup.is_by_key()) {
        notes::add(&Fact::Writes { table, lookup: lookup.clone() });
    } else if !scan.is_impatient
        && scan.comparisons().iter().any(|comparison| lookup::is_on_key(cached, comparison))
    {
        notes::add(&Fact::WritesAny { table });
    }
}

/// Claims the rows that a statement is about to write, and renews its snapshot if one of them may have moved.
pub fn wait_for_moves(start: &mut ExecutorStart, plan_notes: &[Note]) {
    if !start.runs() || transaction::keeps_its_snapshot() || transaction::is_read_only() {
        return;
    }
    let mut may_have_moved = false;
    for fact in plan_notes.iter().filter_map(notes::as_write) {
        may_have_moved |= match fact {
            Fact::Writes { table, lookup } => claim_keys(start, table, &lookup),
            Fact::WritesAny { table } => claim_all(start, table),
            _ => false,
        };
    }
    if may_have_moved {
        start.renew_snapshot();
    }
}

/// Claims the rows of a lookup by key, and says whether one may have moved since the snapshot.
fn claim_keys(start: &mut ExecutorStart, table: Oid, lookup: &Lookup) -> bool {
    let (Some(cached), By::Key { index }) = (CachedLayout::trusted(table), lookup.by) else { return false };
    if !cached.has_key(index) {
        return false;
    }
    let Some(values) = lookup.values(|argument| try_evaluate(start, argument)) else { return false };
    if lookup::are_too_many(&values) {
        return claim_all(start, table);
    }
    let seen = cached.entries(index, &values, Visibility::Caller);
    start.locks.extend(claims::claim(&cached.layout, &seen));
    cached.entries(index, &values, Visibility::Now) != seen
}

/// Claims all the rows of a table, and says whether any may have moved since the snapshot.
fn claim_all(start: &mut ExecutorStart, table: Oid) -> bool {
    let Some(cached) = CachedLayout::of(table) else { return false };
    start.locks.push(claims::claim_all(&cached.layout));
    true
}

/// The values of an argument, unless evaluating it fails. That must not fail the statement, which another condition
/// may keep from ever evaluating it.
fn try_evaluate(start: &ExecutorStart, &Argument { term, is_list, .. }: &Argument) -> Option<Values> {
    let value =
        if term.may_fail() { pg::attempt(|| start.evaluated(term)).ok()? } else { start.evaluated(term) };
    value.constant(is_list)
}
