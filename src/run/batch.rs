//! Makes one batch of moves, and counts what became of each.

use std::collections::BTreeSet;

use super::local::{Batch, MOST_REFUSED};
use super::plan::Tally;
use super::step::{Halt, Step};
use super::work::Work;
use super::{Run, rebin};
use crate::layout::state::runs::Progress;
use crate::layout::{Fate, Layout, Move};
use crate::pg::Lock;
use crate::table::Table;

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
        self.is_behind |= parts.len() > 1;
        parts.reverse();
        while let Some((pair, mut moves)) = parts.pop() {
            let result = match pair {
                _ if self.is_shut_out || (pair.is_some() && self.homes.is_locked_out) => Err(Halt::Locked),
                Some(_) => self.transfer(&moves, run),
                None => self.update(&moves, run),
            };
            let fates = match result {
                Err(Halt::Locked) => {
                    *if pair.is_some() { &mut self.homes.is_locked_out } else { &mut self.is_shut_out } =
                        true;
                    vec![Fate::Later; moves.len()]
                }
                // Some row is at fault, and the sweep has undone the rest.
                Err(Halt::Refused(cause)) if pair.is_some() && rebin::is_about_rows(&cause) => {
                    if let [only] = &moves[..] {
                        Vec::from_iter(run.planned_types.map(|[key, _]| only.refused(key, &cause)))
                    } else {
                        parts.extend([(pair, moves.split_off(moves.len() / 2)), (pair, moves)]);
                        continue;
                    }
                }
                fates => fates?,
            };
            self.settle(&moves, fates, run)?;
        }
        Ok(())
    }

    fn settle(&mut self, moves: &[Move], fates: Vec<Fate>, run: &mut Run) -> Result<(), Halt> {
        enter(&mut self.ledger, moves, &fates);
        for (it, fate) in moves.iter().zip(fates) {
            self.is_behind |= fate.is_undone();
            match fate {
                Fate::Later => {
                    self.later.push(it);
                    self.put_off =
                        self.put_off.take().or_else(|| (!self.homes.is_remote(it.from)).then(|| it.clone()));
                }
                Fate::Refused(cause) if self.refused_in_a_row + 1 == MOST_REFUSED => {
                    return Err(Halt::Refused(cause));
                }
                Fate::Refused(cause) => {
                    self.refused_in_a_row += 1;
                    run.fail_at_end(cause);
                }
                Fate::Moved => self.refused_in_a_row = 0,
                Fate::Gone => {}
            }
        }
        Ok(())
    }

    fn update(&self, moves: &[Move], run: &mut Run) -> Result<Vec<Fate>, Halt> {
        let sources: BTreeSet<_> = moves.iter().map(|it| it.from).collect();
        let sources: Vec<&Table> =
            sources.into_iter().filter_map(|bin| Some(&self.homes.of(bin)?.table)).collect();
        let fire = run.settings.fire();
        run.step(Step::Move, Some(Lock::RowExclusive), |layout, progress| {
            rebin::require_no_side_effects(layout, &sources);
            let fates =
                Batch { layout, moves, fire, ledger: self.ledger.clone(), is_behind: self.is_behind }.make();
            self.record(layout, progress, moves, &fates);
            fates
        })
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

    fn transfer(&mut self, moves: &[Move], run: &mut Run) -> Result<Vec<Fate>, Halt> {
        let mut fates = vec![Fate::Later; moves.len()];
        let chosen = if self.is_behind {
            self.ledger.admitted(moves, 0..moves.len())
        } else {
            (0..moves.len()).collect()
        };
        chosen.iter().for_each(|&at| fates[at] = Fate::Moved);
        if chosen.is_empty() {
            return Ok(fates);
        }
        let result = run.transfer(moves, &mut fates, |layout, progress, fates| {
            self.record(layout, progress, moves, fates)
        });
        if !matches!(result, Err(Halt::Fatal(_))) {
            self.is_unswept = true;
            self.sweep(run)?;
        }
        result.map(|()| fates)
    }

    /// Until the last transfer is finished, nothing else is done to a shard.
    pub fn sweep(&mut self, run: &mut Run) -> Result<(), Halt> {
        match if self.is_unswept { run.finish_transfer(Step::Sweep) } else { Ok(()) } {
            Ok(()) => self.is_unswept = false,
            Err(Halt::Locked) => self.homes.shut_out(),
            Err(halt) => return Err(Halt::Fatal(halt.into())),
        }
        Ok(())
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
