//! Makes one batch of moves, and counts what became of each.

use std::collections::BTreeSet;

use super::step::{Halt, Step};
use super::work::Work;
use super::{Run, rebin};
use crate::layout::plan::{Fate, Move, Tally};
use crate::layout::shards::Transfer;
use crate::layout::state::runs::Progress;
use crate::layout::{Layout, Table};
use crate::pg::{Fire, Lock};

impl Run<'_> {
    /// What a move fires.
    pub fn fire(&self) -> Fire {
        if self.settings.allow_triggers.0 { Fire::All } else { Fire::Constraints }
    }
}

impl Work {
    /// The local moves make one transaction. An UPDATE would lose or double the rows of a shard, so the
    /// moves between each other pair of bins make a transfer.
    pub fn make(&mut self, batch: Vec<Move>, run: &mut Run) -> Result<(), Halt> {
        let mut parts: Vec<(_, Vec<Move>)> = Vec::new();
        for it in batch {
            let pair = (self.homes.is_remote(it.from) || self.homes.is_remote(Some(it.to)))
                .then_some((it.from, it.to));
            match parts.iter_mut().rev().find(|part| part.0 == pair) {
                Some(part) => part.1.push(it),
                None => parts.push((pair, vec![it])),
            }
        }
        for (pair, moves) in parts {
            let fates =
                match if pair.is_some() { self.transfer(&moves, run) } else { self.update(&moves, run) } {
                    Err(Halt::Locked) => vec![Fate::Later; moves.len()],
                    fates => fates?,
                };
            self.settle(&moves, fates, run)?;
        }
        Ok(())
    }

    fn settle(&mut self, moves: &[Move], fates: Vec<Fate>, run: &mut Run) -> Result<(), Halt> {
        enter(&mut self.ledger, moves, &fates);
        for (it, fate) in moves.iter().zip(fates) {
            self.is_behind |= matches!(fate, Fate::Later | Fate::Refused(_));
            match fate {
                Fate::Later => self.later.push(it),
                Fate::Refused(cause) => {
                    run.failed.extend((run.failed.last() != Some(&cause)).then_some(cause))
                }
                Fate::Moved | Fate::Gone => {}
            }
        }
        if run.failed.len() < rebin::MOST_REFUSED {
            Ok(())
        } else {
            Err(Halt::Refused(run.failed.swap_remove(0)))
        }
    }

    fn update(&self, moves: &[Move], run: &mut Run) -> Result<Vec<Fate>, Halt> {
        let sources: BTreeSet<_> = moves.iter().map(|it| it.from).collect();
        let sources: Vec<&Table> =
            sources.into_iter().filter_map(|bin| Some(&self.homes.of(bin)?.table)).collect();
        let fire = run.fire();
        run.step(Step::Move, Some(Lock::RowExclusive), |layout, progress| {
            rebin::require_no_side_effects(layout, &sources);
            let (mut fates, rows) = rebin::lock(layout, moves);
            self.hold_back(moves, &mut fates);
            rebin::apply(layout, moves, &rows, &mut fates, fire);
            self.record(layout, progress, moves, &fates);
            fates
        })
    }

    /// Puts off the moves that would overfill a bin, because an earlier one has not made room.
    fn hold_back(&self, moves: &[Move], fates: &mut [Fate]) {
        if self.is_behind || fates.iter().any(|fate| matches!(fate, Fate::Later | Fate::Refused(_))) {
            let mut ledger = self.ledger.clone();
            for (it, fate) in moves.iter().zip(fates) {
                match fate {
                    Fate::Moved if ledger.admits(it) => ledger.apply(it),
                    Fate::Moved => *fate = Fate::Later,
                    Fate::Gone => ledger.take(it),
                    Fate::Later | Fate::Refused(_) => {}
                }
            }
        }
    }

    fn record(&self, layout: &Layout, progress: &mut Progress, moves: &[Move], fates: &[Fate]) {
        let (mut ledger, unit) = (self.ledger.clone(), self.ledger.unit);
        enter(&mut ledger, moves, fates);
        let moved = || moves.iter().zip(fates).filter(|it| matches!(it.1, Fate::Moved)).map(|it| it.0.weight);
        progress.moved += moved().count() as u64;
        progress.skipped += fates.iter().filter(|fate| matches!(fate, Fate::Gone)).count() as u64;
        progress.weight =
            unit.times(unit.count(progress.weight, sbp_core::decimal::Round::Down) + moved().sum::<u64>());
        let touched: BTreeSet<_> =
            moves.iter().flat_map(|it| [it.from, Some(it.to)]).flatten().filter(|&bin| bin >= 0).collect();
        layout.set_weights(touched.into_iter().map(|bin| (bin, unit.times(ledger.load(bin).weight))), false);
    }

    /// The table and its partitions stay locked from the first of the three transactions to the last, and
    /// so, unless something fails, no one sees a row twice.
    fn transfer(&self, moves: &[Move], run: &mut Run) -> Result<Vec<Fate>, Halt> {
        let (mut fates, mut held, fire) = (vec![Fate::Moved; moves.len()], Vec::new(), run.fire());
        self.hold_back(moves, &mut fates);
        if fates.iter().all(|fate| matches!(fate, Fate::Later)) {
            return Ok(fates);
        }
        let announced = run.step(Step::Move, Some(Lock::AccessExclusive), |layout, _| {
            // A foreign key's check locks a partition without its parent, and could make the sweep give way.
            let partitions = layout.table.partitions();
            for table in partitions.iter().map(|it| it.table.oid).chain([layout.table.oid]) {
                Lock::AccessExclusive.hold(table, true);
                held.push(table);
            }
            rebin::require_no_side_effects(
                layout,
                &partitions.iter().map(|it| &it.table).collect::<Vec<_>>(),
            );
            Transfer::announce(layout, moves, &mut fates)
        });
        let result = announced.and_then(|transfer| {
            let copied = run.step(Step::Copy, None, |layout, progress| {
                transfer.copy(layout, moves, &mut fates, fire);
                self.record(layout, progress, moves, &fates);
            });
            if !matches!(copied, Err(Halt::Fatal(_))) {
                let swept = run.insist(Step::Sweep, None, |layout, _| Transfer::sweep(layout, fire));
                swept.map_err(|halt| Halt::Fatal(halt.into()))?;
            }
            copied
        });
        if !matches!(result, Err(Halt::Fatal(_))) {
            held.into_iter().for_each(|table| Lock::AccessExclusive.hold(table, false));
        }
        match result {
            // The rows themselves are at fault, and the sweep has undone the rest.
            Err(Halt::Refused(cause)) if rebin::is_about_rows(&cause) => {
                Ok(vec![Fate::Refused(cause); moves.len()])
            }
            result => result.map(|()| fates),
        }
    }
}

fn enter(ledger: &mut Tally, moves: &[Move], fates: &[Fate]) {
    for (it, fate) in moves.iter().zip(fates) {
        match fate {
            Fate::Moved => ledger.apply(it),
            Fate::Gone => ledger.take(it),
            Fate::Later | Fate::Refused(_) => {}
        }
    }
}
