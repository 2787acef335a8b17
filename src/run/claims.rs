//! How a batch of moves and a write by key keep out of each other's way. `planner::writers` has the argument.

use crate::layout::Layout;
use crate::layout::lookups::Entry;
use crate::pg::{self, HeldLock, InternalLock, LockPurpose, Snapshot, Value, sql, transaction};
use crate::shards::watch;
use crate::table::key_hash;

/// A statement that writes more rows than this waits for any batch, and holds up the next.
const MOST_CLAIMS: usize = 16;

fn on_key(layout: &Layout, key: Value) -> InternalLock {
    InternalLock::new(LockPurpose::Claim, layout.table.oid, key_hash(layout.id.of, key) as u32)
}

/// That of any batch, or with the id of its transaction, that of one.
fn on_batch(layout: &Layout, transaction: u32) -> InternalLock {
    InternalLock::new(LockPurpose::Batch, layout.table.oid, transaction)
}

/// For a batch, before it locks its rows.
pub fn announce(layout: &Layout) {
    [0, transaction::id()].into_iter().for_each(|id| on_batch(layout, id).take());
}

/// For a batch, once it has locked a row.
pub fn is_claimed(layout: &Layout, key: Value) -> bool {
    !on_key(layout, key).is_free()
}

/// For a writer. When this returns, no batch has the rows of these entries, and none takes them until the result is
/// released.
pub fn claim(layout: &Layout, entries: &[Entry]) -> Vec<HeldLock> {
    let keys: Option<Vec<_>> = entries.iter().map(|entry| Some(entry.id.as_ref()?.value())).collect();
    watch::wait_for_turn(layout, keys.iter().flatten().copied());
    let Some(keys) = keys.filter(|keys| keys.len() <= MOST_CLAIMS) else {
        return vec![on_batch(layout, 0).share()];
    };
    let claims = keys.iter().map(|&key| on_key(layout, key).share()).collect();
    if !keys.is_empty() && !on_batch(layout, 0).can_be_shared() {
        let is_local =
            |&bin: &Option<i32>| layout.table.partition_of(bin).is_some_and(|it| it.remote.is_none());
        let query = sql!(
            "SELECT tableoid, ctid FROM {table} WHERE {keys} AND {bins}",
            table = layout.table,
            keys = layout.id.is_any(keys.into_iter()),
            bins = layout.in_bins(entries.iter().map(|entry| entry.bin).filter(is_local))
        );
        let read = || {
            query
                .under(Snapshot::Caller)
                .rows(|row| pg::writers_of(row.oid(0), row.get(1).map_or(&[], Value::bytes)))
        };
        let lockers = layout.owner.run_unforced(&[(c"search_path", &layout.search_path())], read);
        lockers.into_iter().flatten().for_each(|id| on_batch(layout, id).share().release());
    }
    claims
}
