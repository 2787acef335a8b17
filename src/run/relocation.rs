//! The order of the steps by which a whole bin moves to, from or between servers.
//!
//! `shards::relocation` has what each step does.

use super::context::Run;
use super::halt::{Halt, is_about_rows, is_fatal};
use super::session_locks::SessionLocks;
use super::step::Step;
use super::waits;
use crate::layout::Layout;
use crate::pg::Lock;
use crate::shards::relocation::{self, Relocation};
use crate::table::Table;

/// Once a round of catching up finds no more changes than this, the copy is finished under the table's lock.
const FEW_CHANGES: usize = 200;
/// After so many rounds the copy is finished under the lock in any case.
const MAX_ROUNDS: usize = 100;

/// Moves a whole bin, and gives its new partition to `arrive` in the transaction that attaches it.
pub fn relocate<T>(
    run: &mut Run,
    relocation: &Relocation,
    arrive: impl Fn(&Layout, Table) -> T,
) -> Result<T, Halt> {
    let mut locks = SessionLocks::default();
    let result = copy_and_swap(run, relocation, &mut locks, arrive);
    if is_fatal(&result) {
        return result;
    }
    locks.release();
    if result.is_err() {
        // The first error is the one to report. If this fails too, the next relocation or recovery cleans up.
        let _ = abandon(run, Step::Build);
    }
    result
}

/// Removes what an unfinished relocation has left on the coordinator, if anything.
pub fn abandon(run: &mut Run, step: Step) -> Result<(), Halt> {
    let has_traces = run.step(step, None, |layout, _| relocation::has_traces(layout))?;
    if has_traces {
        waits::exclusively(run, step, |layout| relocation::abandon(layout))?;
    }
    Ok(())
}

fn copy_and_swap<T>(
    run: &mut Run,
    relocation: &Relocation,
    locks: &mut SessionLocks,
    arrive: impl Fn(&Layout, Table) -> T,
) -> Result<T, Halt> {
    // A copy would be in vain while a long transaction keeps it from being swapped in.
    let table = waits::leaf_table(run)?;
    waits::for_users_of(run, &[table], run.lock_timeout())?;
    abandon(run, Step::House)?;

    let tables = run.step(Step::Build, Some(Lock::RowExclusive), |layout, _| {
        let source = relocation.begin(layout);
        let tables = [layout.table.oid, source.oid];
        // These locks keep out TRUNCATE and any change to the columns or the triggers, but no reader or writer.
        locks.hold_tables(Lock::RowExclusive, &tables);
        tables
    })?;
    run.step(Step::Copy, None, |layout, _| relocation.copy(layout))?;

    run.with_retries(|run| {
        catch_up(run, relocation)?;
        waits::exclusively(run, Step::Switch, |layout| {
            while relocation.catch_up(layout) > 0 {}
            // The last changes must commit before the swap, and no writer may come in between.
            locks.hold_tables(Lock::AccessExclusive, &tables);
        })
    })?;
    run.step(Step::Switch, None, |layout, _| arrive(layout, relocation.swap(layout)))
}

/// Copies changed rows again while the bin is in use, until few are left.
fn catch_up(run: &mut Run, relocation: &Relocation) -> Result<(), Halt> {
    for _ in 0..MAX_ROUNDS {
        match run.step(Step::Copy, None, |layout, _| relocation.catch_up(layout)) {
            Ok(changes) if changes <= FEW_CHANGES => break,
            Ok(_) => {}
            // A unique value may have passed to this row from one whose change is not noted yet.
            Err(Halt::Refused(cause)) if is_about_rows(&cause) => {}
            Err(halt) => return Err(halt),
        }
    }
    Ok(())
}
