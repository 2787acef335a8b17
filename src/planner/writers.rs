//! In READ COMMITTED, has a write by key wait for a move of its row, and start after it.
//!
//! A writer that meets a row which has just changed partition can only fail. So it claims the key before it starts,
//! and looks whether a run has locked the row. A run locks rows and then looks for claims. Whichever comes second
//! sees the other: the run leaves the row for later, or the writer waits and takes a new snapshot.

use super::facts::Fact;
use crate::layout::lookups::Guide;
use crate::layout::run::claims;
use crate::pg::planning::{Note, Term};
use crate::pg::{self, Launch, Sight, transaction};

pub fn wait_for_moves(launch: &mut Launch, notes: &[Note]) {
    if !launch.runs() || transaction::keeps_its_snapshot() || transaction::is_read_only() {
        return;
    }
    let mut has_moved = false;
    for fact in notes.iter().filter(|note| Fact::is_about_writes(note)).map(Fact::read) {
        let Fact::Writes { table, lookup } = fact else { continue };
        let Some((guide, index)) = Guide::trusted(table).zip(lookup.index).filter(|it| it.0.has_key(it.1))
        else {
            continue;
        };
        // Another condition may keep the statement itself from evaluating a term.
        let evaluated = |term: Term| match term.may_fail() {
            true => pg::attempt(|| launch.evaluated(term)).ok(),
            false => Some(launch.evaluated(term)),
        };
        let Some(values) = lookup.values(|it| evaluated(it.term)?.constant(it.is_list)) else {
            continue;
        };
        let seen = guide.entries(index, &values, Sight::Caller);
        launch.latches.extend(claims::claim(&guide.layout, &seen));
        has_moved |= guide.entries(index, &values, Sight::Now) != seen;
    }
    if has_moved {
        launch.renew_snapshot();
    }
}
