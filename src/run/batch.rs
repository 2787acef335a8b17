//! Makes batches of moves, and counts what became of each move.

use std::collections::BTreeSet;

use sbp_core::Weight;
use sbp_core::decimal::Round;

use super::context::Run;
use super::halt::{Halt, is_about_rows, is_fatal};
use super::homes::Homes;
use super::local::{LocalBatch, MAX_REFUSED};
use super::plan::{Queue, Tally};
use super::step::Step;
use super::{rebin, transfer};
use crate::layout::state::runs::Progress;
use crate::layout::{Fate, Layout, Move};
use crate::pg::{Lock, Type};
use crate::table::Table;

/// How rows get to their new bin.
#[derive(Clone, Copy, PartialEq)]
enum Method {
    /// One UPDATE serves all the moves between local partitions.
    Update,
    /// An UPDATE would lose or double the rows of a shard, so each other pair of bins needs a transfer.
    Transfer { from: Option<i32>, to: i32 },
}

/// The moves of a batch that are made together.
struct Group {
    method: Method,
    moves: Vec<Move>,
}

/// What a run carries from one batch to the next.
pub struct Mover {
    /// The loads of the bins, with the moves that have been made so far.
    pub ledger: Tally,
    /// The moves for the next round.
    pub later: Queue,
    /// The first move of a local row that was put off in this round.
    pub first_put_off: Option<Move>,
    /// Some move was not made in its turn, so the plan's order no longer shows that a bin has room.
    pub is_behind: bool,
    /// An UPDATE could not get its locks, so no more rows are tried in this round.
    pub is_shut_out: bool,
    /// A transfer is still on record.
    pub is_unswept: bool,
    refused_in_a_row: usize,
    key_type: Type,
}

impl Mover {
    pub fn new(ledger: Tally, key_type: Type) -> Self {
        Self {
            ledger,
            later: Queue::default(),
            first_put_off: None,
            is_behind: false,
            is_shut_out: false,
            is_unswept: false,
            refused_in_a_row: 0,
            key_type,
        }
    }

    /// Makes the moves of a batch, and puts off those that a lock holds up.
    pub fn move_batch(&mut self, run: &mut Run, homes: &mut Homes, batch: Vec<Move>) -> Result<(), Halt> {
        let mut pending = group_by_method(batch, homes);
        self.is_behind |= pending.len() > 1;
        pending.reverse();

        while let Some(Group { method, mut moves }) = pending.pop() {
            let is_transfer = method != Method::Update;
            let result = if self.is_shut_out || (is_transfer && homes.is_locked_out) {
                Err(Halt::Locked)
            } else if is_transfer {
                self.transfer(run, homes, &moves)
            } else {
                self.update(run, homes, &moves)
            };

            let fates = match result {
                Ok(fates) => fates,
                Err(Halt::Locked) => {
                    if is_transfer {
                        homes.is_locked_out = true;
                    } else {
                        self.is_shut_out = true;
                    }
                    vec![Fate::Later; moves.len()]
                }
                // Some row is at fault, and the sweep has undone the rest. Halving finds that row.
                Err(Halt::Refused(cause)) if is_transfer && is_about_rows(&cause) => {
                    if moves.len() > 1 {
                        let second_half = moves.split_off(moves.len() / 2);
                        pending.push(Group { method, moves: second_half });
                        pending.push(Group { method, moves });
                        continue;
                    }
                    vec![moves[0].refused(self.key_type, &cause)]
                }
                Err(halt) => return Err(halt),
            };
            self.settle(run, homes, &moves, fates)?;
        }
        Ok(())
    }

    /// Acts on the fates of some moves: counts them, queues them for the next round, or notes their errors.
    fn settle(&mut self, run: &mut Run, homes: &Homes, moves: &[Move], fates: Vec<Fate>) -> Result<(), Halt> {
        count_fates(&mut self.ledger, moves, &fates);
        for (row_move, fate) in moves.iter().zip(fates) {
            self.is_behind |= fate.is_undone();
            match fate {
                Fate::Moved => self.refused_in_a_row = 0,
                Fate::Gone => {}
                Fate::Later => {
                    self.later.push(row_move);
                    if self.first_put_off.is_none() && !homes.is_remote(row_move.from) {
                        self.first_put_off = Some(row_move.clone());
                    }
                }
                Fate::Refused(cause) => {
                    if self.refused_in_a_row + 1 == MAX_REFUSED {
                        return Err(Halt::Refused(cause));
                    }
                    self.refused_in_a_row += 1;
                    run.setbacks.fail_at_end(cause);
                }
            }
        }
        Ok(())
    }

    /// Makes moves between local partitions, in one step.
    fn update(&self, run: &mut Run, homes: &Homes, moves: &[Move]) -> Result<Vec<Fate>, Halt> {
        let source_bins: BTreeSet<_> = moves.iter().map(|row_move| row_move.from).collect();
        let sources: Vec<&Table> =
            source_bins.into_iter().filter_map(|bin| homes.of(bin)).map(|home| &home.table).collect();
        let fire = run.settings.fire();

        run.step(Step::Move, Some(Lock::RowExclusive), |layout, progress| {
            rebin::require_no_side_effects(layout, &sources);
            let ledger = self.ledger.clone();
            let fates = LocalBatch { layout, moves, fire, ledger, is_behind: self.is_behind }.make();
            self.record(layout, progress, moves, &fates);
            fates
        })
    }

    /// Makes moves between two bins of which at least one is on a shard.
    fn transfer(&mut self, run: &mut Run, homes: &mut Homes, moves: &[Move]) -> Result<Vec<Fate>, Halt> {
        let all = 0..moves.len();
        let chosen = if self.is_behind { self.ledger.admitted(moves, all) } else { all.collect() };
        let mut fates = vec![Fate::Later; moves.len()];
        if chosen.is_empty() {
            return Ok(fates);
        }
        for position in chosen {
            fates[position] = Fate::Moved;
        }

        let result = transfer::start(run, moves, &mut fates, |layout, progress, fates| {
            self.record(layout, progress, moves, fates);
        });
        if !is_fatal(&result) {
            self.is_unswept = true;
            self.sweep(run, homes)?;
        }
        result.map(|()| fates)
    }

    /// Finishes the last transfer, if it is still on record. Until then nothing else is done to a shard.
    pub fn sweep(&mut self, run: &mut Run, homes: &mut Homes) -> Result<(), Halt> {
        if !self.is_unswept {
            return Ok(());
        }
        match transfer::finish(run, Step::Sweep) {
            Ok(()) => self.is_unswept = false,
            Err(Halt::Locked) => homes.stop_waiting(),
            Err(halt) => return Err(Halt::Fatal(halt.into())),
        }
        Ok(())
    }

    /// Updates the run's progress and the bins' stored weights, in the transaction that makes the moves.
    ///
    /// The ledger itself stays as it is, since that transaction may yet fail.
    fn record(&self, layout: &Layout, progress: &mut Progress, moves: &[Move], fates: &[Fate]) {
        let mut ledger = self.ledger.clone();
        count_fates(&mut ledger, moves, fates);
        let unit = ledger.unit;

        let mut weight_moved: Weight = 0;
        for (row_move, fate) in moves.iter().zip(fates) {
            match fate {
                Fate::Moved => {
                    progress.moved += 1;
                    weight_moved += row_move.weight;
                }
                Fate::Gone => progress.skipped += 1,
                Fate::Later | Fate::Refused(_) => {}
            }
        }
        progress.weight = unit.times(unit.count(progress.weight, Round::Down) + weight_moved);

        let ends = moves.iter().flat_map(|row_move| [row_move.from, Some(row_move.to)]);
        let touched: BTreeSet<i32> = ends.flatten().filter(|&bin| bin >= 0).collect();
        layout.set_weights(touched.into_iter().map(|bin| (bin, unit.times(ledger.load(bin).weight))));
    }
}

/// Divides a batch into groups, in the order of their first moves.
fn group_by_method(batch: Vec<Move>, homes: &Homes) -> Vec<Group> {
    let mut groups: Vec<Group> = Vec::new();
    for row_move in batch {
        let method = if homes.is_remote(row_move.from) || homes.is_remote(Some(row_move.to)) {
            Method::Transfer { from: row_move.from, to: row_move.to }
        } else {
            Method::Update
        };
        match groups.iter_mut().rev().find(|group| group.method == method) {
            Some(group) => group.moves.push(row_move),
            None => groups.push(Group { method, moves: vec![row_move] }),
        }
    }
    groups
}

fn count_fates(ledger: &mut Tally, moves: &[Move], fates: &[Fate]) {
    for (row_move, fate) in moves.iter().zip(fates) {
        match fate {
            Fate::Moved => ledger.count_moved(row_move),
            Fate::Gone => ledger.count_gone(row_move),
            Fate::Later | Fate::Refused(_) => {}
        }
    }
}
