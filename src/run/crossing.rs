//! The order of the steps by which rows cross between servers, and whom a run waits for between them.

use std::time::Duration;

use pgrx::pg_sys::Oid;

use super::step::{Halt, Step};
use super::{Run, rebin};
use crate::layout::state::runs::Progress;
use crate::layout::{Fate, Layout, Move, Part};
use crate::pg::{Lock, OlderTransactions};
use crate::shards::relocation::{self, Relocation};
use crate::shards::transfer::{Stage, turn};
use crate::shards::{self, steps};
use crate::table::Table;

/// How long a run holds up the application for a lock at first, and waits for transactions that it need not wait for.
const MOMENT: Duration = Duration::from_millis(50);
/// With no more changes than this in a round, or after so many rounds, a bin's copy is finished under the lock.
const FEW_CHANGES: usize = 200;
const ROUNDS: usize = 100;

impl Run<'_> {
    fn table(&mut self) -> Result<Oid, Halt> {
        self.peek(|| self.record.again().part(Part::LeafTable).unwrap_or_default())
    }

    /// Waits for those that use these tables now. Nothing queues behind that.
    fn wait_out(&self, tables: &[Oid], patience: Duration) -> Result<(), Halt> {
        self.peek(|| OlderTransactions::using(tables).wait_out(patience))?.then_some(()).ok_or(Halt::Locked)
    }

    /// A transaction keeps its snapshot of a shard. One from before a write there would fail if it went on to read
    /// that partition, so short ones are left to end.
    fn spare_short_transactions(&mut self) -> Result<(), Halt> {
        let table = self.table()?;
        self.wait_out(&[table], MOMENT).or_else(|halt| matches!(halt, Halt::Locked).then_some(()).ok_or(halt))
    }

    /// Makes the moves between two bins that are to be `Moved`, up to the switch, with which `record` commits.
    /// Whatever comes of it, [`Self::finish_transfer`] must follow.
    pub fn transfer(
        &mut self,
        moves: &[Move],
        fates: &mut [Fate],
        record: impl FnOnce(&Layout, &mut Progress, &[Fate]),
    ) -> Result<(), Halt> {
        let (fire, patience) = (self.settings.fire(), self.settings.lock_timeout.0);
        let (ends, is_to_shard) = self.step(Step::Move, Some(Lock::RowExclusive), |layout, _| {
            let ends = [moves[0].from, Some(moves[0].to)].map(|bin| layout.table.partition_of(bin));
            let ends: Vec<_> = ends.iter().flatten().map(|it| &it.table).collect();
            rebin::require_no_side_effects(layout, &ends);
            steps::claim(layout, moves, fates);
            (Vec::from_iter(ends.iter().map(|it| it.oid)), ends.last().is_some_and(|it| it.is_foreign()))
        })?;
        self.wait_out(&ends, patience)?;
        if is_to_shard {
            self.step(Step::Move, None, |layout, _| steps::announce(layout, moves, fates))?;
            self.wait_out(&ends[ends.len() - 1..], patience)?;
        }
        let (lock, mut has_turn, tables) =
            (turn(&self.record), false, [&[self.table()?], &ends[..]].concat());
        let in_turn = || {
            let originals = self.step(Step::Copy, Some(Lock::RowExclusive), |layout, _| {
                tables.iter().for_each(|&table| Lock::RowExclusive.take(table));
                lock.hold();
                // A TRUNCATE before the switch would take the copies.
                tables.iter().for_each(|&table| Lock::RowExclusive.hold(table, true));
                has_turn = true;
                steps::copy(layout, moves, fates, fire)
            })?;
            if is_to_shard {
                self.step(Step::Copy, None, |layout, _| steps::seal(layout))?;
                self.spare_short_transactions()?;
            }
            self.step(Step::Switch, Some(Lock::RowExclusive), |layout, progress| {
                steps::switch(layout, moves, fates, &originals, fire);
                record(layout, progress, fates);
            })
        };
        let result = { in_turn }();
        if has_turn && !matches!(result, Err(Halt::Fatal(_))) {
            lock.release();
            tables.iter().for_each(|&table| Lock::RowExclusive.hold(table, false));
        }
        result
    }

    /// Sweeps and forgets the batch that is on record, if any. That undoes one which was not switched.
    pub fn finish_transfer(&mut self, step: Step) -> Result<(), Halt> {
        let Some(header) = self.peek(|| shards::unfinished(&self.record.again()))? else { return Ok(()) };
        let ends = self.peek(|| {
            let table = self.record.again().part(Part::LeafTable).and_then(Table::find);
            Vec::from_iter(
                header
                    .ends()
                    .into_iter()
                    .filter_map(|bin| Some(table.as_ref()?.partition_of(bin)?.table.oid)),
            )
        })?;
        self.enter(step)?;
        if header.stage >= Stage::Switched {
            self.wait_out(&ends, self.settings.lock_timeout.0)?;
        }
        if header.stale().is_some() {
            let fire = self.settings.fire();
            self.step(step, None, |layout, _| {
                (step == Step::Recover).then(|| steps::await_late_commit(layout, header));
                steps::sweep(layout, fire);
            })?;
            self.spare_short_transactions()?;
        }
        self.step(step, None, |layout, _| steps::forget(layout))
    }

    /// Finishes what an earlier run left on the shards, if they are from the same time as the coordinator.
    pub fn recover(&mut self) -> Result<(), Halt> {
        self.insist(Step::Recover, None, |layout, _| shards::require_in_step(layout))?;
        if self.peek(|| shards::unfinished(&self.record.again()))?.is_some() {
            self.notice("finishing a move that was cut off".into());
            self.persist(|run| run.finish_transfer(Step::Recover))?;
        }
        self.persist(|run| run.abandon_relocation(Step::Recover))?;
        self.insist(Step::Recover, None, |layout, _| {
            shards::drop_spare_tables(layout);
            shards::prepare(layout.again().open());
        })
    }

    /// A step under the table's exclusive lock, which is asked for only when no long transaction is in its way.
    pub fn exclusively<T>(&mut self, step: Step, mut work: impl FnMut(&Layout) -> T) -> Result<T, Halt> {
        let (table, longest) = (self.table()?, self.settings.lock_timeout.0);
        self.enter(step)?;
        for patience in [MOMENT, MOMENT, MOMENT, longest] {
            self.wait_out(&[table], longest)?;
            let result = self.step(step, None, |layout, _| {
                Lock::AccessExclusive.take_within(table, patience.min(longest));
                let partitions = layout.table.partitions();
                partitions
                    .iter()
                    .for_each(|it| Lock::AccessExclusive.take_within(it.table.oid, patience.min(longest)));
                work(layout)
            });
            if !matches!(result, Err(Halt::Locked)) {
                return result;
            }
        }
        Err(Halt::Locked)
    }

    /// Moves a whole bin, and gives its new partition to `arrive` in the transaction that attaches it.
    pub fn relocate<T>(&mut self, it: &Relocation, arrive: impl Fn(&Layout, Table) -> T) -> Result<T, Halt> {
        let mut held = Vec::new();
        let result = self.relocate_holding(it, &mut held, arrive);
        if !matches!(result, Err(Halt::Fatal(_))) {
            held.into_iter().for_each(|(lock, table)| lock.hold(table, false));
            let _ = result.is_err().then(|| self.abandon_relocation(Step::Build));
        }
        result
    }

    fn abandon_relocation(&mut self, step: Step) -> Result<(), Halt> {
        let has_traces = self.step(step, None, |layout, _| relocation::has_traces(layout))?;
        if has_traces { self.exclusively(step, |layout| relocation::abandon(layout)) } else { Ok(()) }
    }

    fn relocate_holding<T>(
        &mut self,
        it: &Relocation,
        held: &mut Vec<(Lock, Oid)>,
        arrive: impl Fn(&Layout, Table) -> T,
    ) -> Result<T, Halt> {
        let mut hold = |lock: Lock, tables: [Oid; 2]| {
            tables.into_iter().for_each(|table| (lock.hold(table, true), held.push((lock, table))).1);
        };
        // A copy would be in vain while a long transaction keeps it from being swapped in.
        let table = self.table()?;
        self.wait_out(&[table], self.settings.lock_timeout.0)?;
        self.abandon_relocation(Step::House)?;
        // These locks keep out TRUNCATE and any change to the columns or the triggers, but no reader or writer.
        let tables = self.step(Step::Build, Some(Lock::RowExclusive), |layout, _| {
            let tables = [layout.table.oid, it.begin(layout).oid];
            hold(Lock::RowExclusive, tables);
            tables
        })?;
        self.step(Step::Copy, None, |layout, _| it.copy(layout))?;
        self.persist(|run| {
            for _ in 0..ROUNDS {
                match run.step(Step::Copy, None, |layout, _| it.catch_up(layout)) {
                    Ok(..=FEW_CHANGES) => break,
                    // A unique value may have passed to this row from one whose change is not noted yet.
                    Err(Halt::Refused(cause)) if rebin::is_about_rows(&cause) => {}
                    other => _ = other?,
                }
            }
            run.exclusively(Step::Switch, |layout| {
                while it.catch_up(layout) > 0 {}
                hold(Lock::AccessExclusive, tables);
            })
        })?;
        self.step(Step::Switch, None, |layout, _| arrive(layout, it.swap(layout)))
    }
}
