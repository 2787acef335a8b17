//! How a run waits for the application's transactions without making others queue behind it.

use std::time::Duration;

use pgrx::pg_sys::Oid;

use super::context::Run;
use super::halt::Halt;
use super::step::Step;
use crate::layout::{Layout, Part};
use crate::pg::{Lock, OlderTransactions};

/// How long a run at first holds up the application for a lock. It is also how long the run waits for
/// transactions that it need not wait for.
const MOMENT: Duration = Duration::from_millis(50);

/// Looks up the layout's table, in a transaction of its own.
pub fn leaf_table(run: &Run) -> Result<Oid, Halt> {
    run.as_caller(|| run.record.reread().part(Part::LeafTable).unwrap_or_default())
}

/// Waits for the transactions that use these tables at this moment. Nothing queues behind the wait.
pub fn for_users_of(run: &Run, tables: &[Oid], timeout: Duration) -> Result<(), Halt> {
    let are_gone = run.as_caller(|| OlderTransactions::using(tables).wait_out(timeout))?;
    if are_gone { Ok(()) } else { Err(Halt::Locked) }
}

/// Gives short transactions a moment to end, after a write on a shard.
///
/// A transaction keeps its snapshot of a shard. One from before the write would fail if it went on to read that
/// partition.
pub fn for_short_transactions(run: &Run) -> Result<(), Halt> {
    let table = leaf_table(run)?;
    match for_users_of(run, &[table], MOMENT) {
        Err(Halt::Locked) => Ok(()),
        result => result,
    }
}

/// Takes a step under ACCESS EXCLUSIVE on the table and its partitions.
///
/// The locks are asked for only when no long transaction is in their way, and at first only for a moment.
pub fn exclusively<T>(run: &mut Run, step: Step, mut work: impl FnMut(&Layout) -> T) -> Result<T, Halt> {
    let table = leaf_table(run)?;
    let full = run.lock_timeout();
    let short = MOMENT.min(full);
    run.enter(step)?;

    for timeout in [short, short, short, full] {
        for_users_of(run, &[table], full)?;
        let result = run.step(step, None, |layout, _| {
            Lock::AccessExclusive.take_within(table, timeout);
            for partition in layout.table.partitions() {
                Lock::AccessExclusive.take_within(partition.table.oid, timeout);
            }
            work(layout)
        });
        if !matches!(result, Err(Halt::Locked)) {
            return result;
        }
    }
    Err(Halt::Locked)
}
