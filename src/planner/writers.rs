//! In READ COMMITTED, has a write by key wait for a move of its row, and start after it.
//!
//! A writer that meets a row which has just changed partition can only fail. So it claims the key before it starts,
//! and looks whether a run has locked the row. A run locks rows and then looks for claims. Whichever comes second
//! sees the other: the run leaves the row for later, or the writer waits and takes a new snapshot.

use super::lookup::{Argument, By};
use super::notes;
use crate::layout::lookups::CachedLayout;
use crate::pg::planning::{Note, Values};
use crate::pg::{self, ExecutorStart, Visibility, transaction};
use crate::run::claims;

/// Claims the keys that a statement is about to write, and renews its snapshot if one of their rows has moved.
pub fn wait_for_moves(start: &mut ExecutorStart, plan_notes: &[Note]) {
    if !start.runs() || transaction::keeps_its_snapshot() || transaction::is_read_only() {
        return;
    }
    let mut has_moved = false;
    for (table, lookup) in plan_notes.iter().filter_map(notes::as_write) {
        let Some(cached) = CachedLayout::trusted(table) else { continue };
        let By::Key { index } = lookup.by else { continue };
        if !cached.has_key(index) {
            continue;
        }
        let Some(values) = lookup.values(|argument| try_evaluate(start, argument)) else { continue };

        let seen = cached.entries(index, &values, Visibility::Caller);
        start.locks.extend(claims::claim(&cached.layout, &seen));
        has_moved |= cached.entries(index, &values, Visibility::Now) != seen;
    }
    if has_moved {
        start.renew_snapshot();
    }
}

/// The values of an argument, unless evaluating it fails. That must not fail the statement, which another condition
/// may keep from ever evaluating it.
fn try_evaluate(start: &ExecutorStart, &Argument { term, is_list, .. }: &Argument) -> Option<Values> {
    let value =
        if term.may_fail() { pg::attempt(|| start.evaluated(term)).ok()? } else { start.evaluated(term) };
    value.constant(is_list)
}
