//! The order of the steps by which a batch of rows crosses between servers, and whom a run waits for between them.
//!
//! `shards::steps` has what each step does.

use pgrx::pg_sys::Oid;

use super::context::Run;
use super::halt::{Halt, is_fatal};
use super::session_locks::SessionLocks;
use super::step::Step;
use super::{rebin, waits};
use crate::layout::state::runs::Progress;
use crate::layout::{Fate, Layout, Move, Part};
use crate::pg::Lock;
use crate::shards::transfer::{Stage, turn};
use crate::shards::{self, steps};
use crate::table::Table;

/// The partitions that a batch leaves and enters.
struct Ends {
    /// The source, and then the destination.
    partitions: Vec<Oid>,
    /// The destination, if it is on a shard.
    foreign_destination: Option<Oid>,
}

/// Takes a batch of moves between the same two bins as far as the switch. Only those whose fate is `Moved` take
/// part. What `record` writes commits with the switch.
///
/// Whatever comes of it, [`finish`] must follow.
pub fn start(
    run: &mut Run,
    moves: &[Move],
    fates: &mut [Fate],
    record: impl FnOnce(&Layout, &mut Progress, &[Fate]),
) -> Result<(), Halt> {
    let ends = run.step(Step::Move, Some(Lock::RowExclusive), |layout, _| claim(layout, moves, fates))?;
    waits::for_users_of(run, &ends.partitions, run.lock_timeout())?;

    if let Some(destination) = ends.foreign_destination {
        run.step(Step::Move, None, |layout, _| steps::announce(layout, moves, fates))?;
        waits::for_users_of(run, &[destination], run.lock_timeout())?;
    }

    let mut locks = SessionLocks::default();
    let result = copy_and_switch(run, &ends, moves, fates, &mut locks, record);
    if !is_fatal(&result) {
        locks.release();
    }
    result
}

/// Puts the batch on record, and returns its ends.
fn claim(layout: &Layout, moves: &[Move], fates: &[Fate]) -> Ends {
    let source = layout.table.partition_of(moves[0].from);
    let destination = layout.table.partition_of(Some(moves[0].to));
    let tables: Vec<&Table> = source.iter().chain(&destination).map(|partition| &partition.table).collect();
    rebin::require_no_side_effects(layout, &tables);
    steps::claim(layout, moves, fates);
    Ends {
        partitions: tables.iter().map(|table| table.oid).collect(),
        foreign_destination: tables.last().filter(|table| table.is_foreign()).map(|table| table.oid),
    }
}

/// Takes the steps during which it is the run's turn, so that writers of the batch's rows wait.
fn copy_and_switch(
    run: &mut Run,
    ends: &Ends,
    moves: &[Move],
    fates: &mut [Fate],
    locks: &mut SessionLocks,
    record: impl FnOnce(&Layout, &mut Progress, &[Fate]),
) -> Result<(), Halt> {
    let fire = run.settings.fire();
    let turn = turn(&run.record);
    let mut tables = vec![waits::leaf_table(run)?];
    tables.extend(&ends.partitions);

    let originals = run.step(Step::Copy, Some(Lock::RowExclusive), |layout, _| {
        for &table in &tables {
            Lock::RowExclusive.take(table);
        }
        locks.hold_internal(turn);
        // A TRUNCATE before the switch would take the copies.
        locks.hold_tables(Lock::RowExclusive, &tables);
        steps::copy(layout, moves, fates, fire)
    })?;

    if ends.foreign_destination.is_some() {
        run.step(Step::Copy, None, |layout, _| steps::seal(layout))?;
        waits::for_short_transactions(run)?;
    }

    run.step(Step::Switch, Some(Lock::RowExclusive), |layout, progress| {
        steps::switch(layout, moves, fates, &originals, fire);
        record(layout, progress, fates);
    })
}

/// Sweeps and forgets the batch that is on record, if there is one. That undoes a batch which was not switched.
pub fn finish(run: &mut Run, step: Step) -> Result<(), Halt> {
    let Some(header) = run.as_caller(|| shards::unfinished(&run.record.reread()))? else {
        return Ok(());
    };
    let ends = run.as_caller(|| partitions_of(run, header.ends()))?;
    run.enter(step)?;
    if header.stage >= Stage::Switched {
        waits::for_users_of(run, &ends, run.lock_timeout())?;
    }

    if header.stale().is_some() {
        let fire = run.settings.fire();
        run.step(step, None, |layout, _| {
            if step == Step::Recover {
                steps::await_late_commit(layout, header);
            }
            steps::sweep(layout, fire);
        })?;
        waits::for_short_transactions(run)?;
    }

    run.step(step, None, |layout, _| steps::forget(layout))
}

/// The partitions that take the rows of these bins, as far as they exist.
fn partitions_of(run: &Run, bins: [Option<i32>; 2]) -> Vec<Oid> {
    let Some(table) = run.record.reread().part(Part::LeafTable).and_then(Table::find) else {
        return Vec::new();
    };
    bins.into_iter().filter_map(|bin| table.partition_of(bin)).map(|partition| partition.table.oid).collect()
}
