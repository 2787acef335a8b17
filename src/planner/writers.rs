//! In READ COMMITTED, has a write by key wait for a move of its row, and start after it.
//!
//! A writer that meets a row which has just changed partition can only fail. So it claims the key before it starts,
//! and looks whether a run has locked the row. A run locks rows and then looks for claims. Whichever comes second
//! sees the other: the run leaves the row for later, or the writer waits and takes a new snapshot.

use super::facts::Fact;
use crate::layout::lookups::CachedLayout;
use crate::pg::planning::{Note, Term};
use crate::pg::{self, ExecutorStart, Visibility, transaction};
use crate::run::claims;

pub fn wait_for_moves(start: &mut ExecutorStart, notes: &[Note]) {
    if !start.runs() || transaction::keeps_its_snapshot() || transaction::is_read_only() {
        return;
    }
    let mut has_moved = false;
    for fact in notes.iter().filter(|note| Fact::is_about_writes(note)).map(Fact::read) {
        let Fact::Writes { table, lookup } = fact else { continue };
        let Some((cached, index)) =
            CachedLayout::trusted(table).zip(lookup.index).filter(|it| it.0.has_key(it.1))
        else {
            continue;
        };
        // Another condition may keep the statement itself from evaluating a term.
        let evaluated = |term: Term| match term.may_fail() {
            true => pg::attempt(|| start.evaluated(term)).ok(),
            false => Some(start.evaluated(term)),
        };
        let Some(values) = lookup.values(|it| evaluated(it.term)?.constant(it.is_list)) else {
            continue;
        };
        let seen = cached.entries(index, &values, Visibility::Caller);
        start.locks.extend(claims::claim(&cached.layout, &seen));
        has_moved |= cached.entries(index, &values, Visibility::Now) != seen;
    }
    if has_moved {
        start.renew_snapshot();
    }
}
