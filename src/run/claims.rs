//! How a batch of moves and a write by key keep out of each other's way. `planner::writers` has the argument.

use crate::layout::Layout;
use crate::layout::lookups::Entry;
use crate::pg::{self, HeldLock, InternalLock, LockPurpose, Snapshot, Value, sql, transaction};
use crate::shards::watch;
use crate::table::key_hash;

/// A statement that writes more rows than this waits for any batch, and holds up the next.
const MAX_CLAIMS: usize = 16;

/// Stands in for a transaction id in the lock that every batch takes.
const ANY_BATCH: u32 = 0;

/// The lock that a writer shares to claim a key.
fn key_lock(layout: &Layout, key: Value) -> InternalLock {
    InternalLock::new(LockPurpose::Claim, layout.table.oid, key_hash(layout.id.of, key) as u32)
}

/// The lock that the batch with this transaction id holds until it ends.
fn batch_lock(layout: &Layout, transaction: u32) -> InternalLock {
    InternalLock::new(LockPurpose::Batch, layout.table.oid, transaction)
}

/// Lets writers know that this transaction is a batch. The batch calls it before it locks its rows.
pub fn announce(layout: &Layout) {
    let own_id = transaction::id();
    batch_lock(layout, ANY_BATCH).take();
    batch_lock(layout, own_id).take();
}

/// Whether a writer has claimed a key. A batch asks once it has locked the key's row.
pub fn is_claimed(layout: &Layout, key: Value) -> bool {
    !key_lock(layout, key).is_free()
}

/// Claims the rows of these entries for a writer. When this returns, no batch has them, and none takes them until
/// the returned locks are released.
pub fn claim(layout: &Layout, entries: &[Entry]) -> Vec<HeldLock> {
    let keys: Option<Vec<_>> = entries.iter().map(|entry| Some(entry.id.as_ref()?.value())).collect();
    watch::wait_for_turn(layout, keys.iter().flatten().copied());
    let Some(keys) = keys.filter(|keys| keys.len() <= MAX_CLAIMS) else {
        return vec![claim_all(layout)];
    };

    let claims = keys.iter().map(|&key| key_lock(layout, key).share()).collect();
    if !keys.is_empty() && !batch_lock(layout, ANY_BATCH).can_be_shared() {
        wait_for_batch_with_rows(layout, entries, keys);
    }
    claims
}

/// Claims every row for a writer: it waits for any batch, and holds up the next until the lock is released.
pub fn claim_all(layout: &Layout) -> HeldLock {
    batch_lock(layout, ANY_BATCH).share()
}

/// Waits for the batch that is under way, if it has locked a local row with one of these keys.
fn wait_for_batch_with_rows(layout: &Layout, entries: &[Entry], keys: Vec<Value>) {
    let is_local =
        |&bin: &Option<i32>| layout.table.partition_of(bin).is_some_and(|home| home.remote.is_none());
    let query = sql!(
        "SELECT tableoid, ctid FROM {table} WHERE {keys} AND {bins}",
        table = layout.table,
        keys = layout.id.is_any(keys.into_iter()),
        bins = layout.in_bins(entries.iter().map(|entry| entry.bin).filter(is_local))
    );
    let lockers = layout.owner.run_unforced(&[(c"search_path", &layout.search_path())], || {
        query
            .under(Snapshot::Caller)
            .rows(|row| pg::writers_of(row.oid(0), row.get(1).map_or(&[], Value::bytes)))
    });
    // A locker that is no batch holds no such lock, and so is not waited for.
    for locker in lockers.into_iter().flatten() {
        batch_lock(layout, locker).share().release();
    }
}
