//! Goes through the pieces of a run in rounds. What a lock holds up in one round is tried again in the next.
//!
//! A piece is a batch of moves, or a partition to make, move or drop.

use std::time::{Duration, Instant};

use super::batch::Mover;
use super::context::{Rest, Run};
use super::halt::Halt;
use super::homes::Homes;
use super::notices::ProgressNotices;
use super::plan::{Queue, Tally};
use super::rebin;
use super::setbacks::Blocked;
use super::step::Step;
use crate::layout::Move;
use crate::pg::{self, Lock, Type};

/// How long past `max_duration` the partitions for the one batch that is always made may take.
const GRACE: Duration = Duration::from_secs(2);

/// Whether some work got to its end, or stopped at `max_duration`.
#[derive(Clone, Copy, PartialEq)]
pub enum Finish {
    InTime,
    OutOfTime,
}

pub struct Work {
    pub homes: Homes,
    /// The moves that are left in this round.
    queue: Queue,
    mover: Mover,
    /// Counts the batches, and the partitions that were moved or dropped.
    pieces_done: u64,
    notices: ProgressNotices,
}

impl Work {
    /// `ledger` has the loads of the bins before any move.
    pub fn new(queue: Queue, ledger: Tally, homes: Homes, key_type: Type) -> Self {
        let mover = Mover::new(ledger, key_type);
        Self { homes, queue, mover, pieces_done: 0, notices: ProgressNotices::start() }
    }

    /// Does round after round, until no piece is left or those that are left have been tried for long enough.
    pub fn do_all(&mut self, run: &mut Run) -> Result<Finish, Halt> {
        self.house_ahead(run)?;

        let mut done_before_round = 0;
        let mut stuck_since = None;
        loop {
            if self.make_moves(run)? == Finish::OutOfTime {
                return Ok(Finish::OutOfTime);
            }
            if self.house_and_retire(run)? == Finish::OutOfTime {
                return Ok(Finish::OutOfTime);
            }
            let blocked = self.blocked_pieces();

            let is_stuck = self.pieces_done == done_before_round;
            done_before_round = self.pieces_done;
            if !is_stuck {
                stuck_since = None;
            }
            let since = *stuck_since.get_or_insert_with(Instant::now);

            let put_off = self.mover.first_put_off.take();
            if is_stuck
                && !self.mover.is_shut_out
                && let Some(row_move) = put_off
            {
                wait_for_row(run, &row_move)?;
            }

            if blocked.is_empty() {
                return Ok(Finish::InTime);
            }
            if is_stuck || self.mover.is_shut_out || self.homes.is_locked_out {
                let rest = if self.homes.is_locked_out { Rest::Long } else { Rest::Short };
                if !run.rest_before_retry(since, rest) {
                    run.setbacks.blocked.extend(blocked);
                    return Ok(Finish::InTime);
                }
            }
            self.start_next_round(run)?;
        }
    }

    /// Whether some moves were put off, and never made.
    pub fn has_moves_left(&self) -> bool {
        self.mover.later.length > 0
    }

    /// Makes the partitions ahead of the moves, for as long as that leaves half of the time to those.
    fn house_ahead(&mut self, run: &mut Run) -> Result<(), Halt> {
        let bins: Vec<i32> = self.homes.wanted.keys().copied().collect();
        for bin in bins {
            if run.time_left() > run.time_spent() {
                self.house(run, bin)?;
            }
        }
        Ok(())
    }

    fn start_next_round(&mut self, run: &mut Run) -> Result<(), Halt> {
        self.queue = std::mem::take(&mut self.mover.later);
        self.mover.is_shut_out = false;
        self.homes.next_round();
        self.mover.sweep(run, &mut self.homes)
    }

    /// One piece is always done, so that a short `max_duration` cannot stall a layout for good.
    fn must_stop(&self, run: &Run) -> bool {
        self.pieces_done > 0 && run.is_out_of_time()
    }

    fn house(&mut self, run: &mut Run, bin: i32) -> Result<(), Halt> {
        let is_in_use = self.is_in_use(bin);
        let is_settled = self.homes.house(run, bin)?;
        if is_settled && is_in_use {
            self.pieces_done += 1;
        }
        self.report(run);
        Ok(())
    }

    /// Whether a bin has a partition or rows already. Any other bin needs housing only for the moves into it.
    fn is_in_use(&self, bin: i32) -> bool {
        self.homes.has_own(bin) || self.mover.ledger.load(bin).rows > 0
    }

    /// Tries each move of this round, batch by batch.
    fn make_moves(&mut self, run: &mut Run) -> Result<Finish, Halt> {
        while self.queue.length > 0 {
            if self.must_stop(run) {
                return Ok(Finish::OutOfTime);
            }
            let (batch, finish) = self.next_batch(run)?;

            let settled_before = rows_settled(run);
            self.mover.move_batch(run, &mut self.homes, batch)?;
            if rows_settled(run) > settled_before {
                self.pieces_done += 1;
                self.homes.rows_have_moved();
                self.report(run);
                if self.queue.length > 0 {
                    pg::sleep(run.settings.pause().min(run.time_left()));
                }
            }

            if finish == Finish::OutOfTime {
                return Ok(Finish::OutOfTime);
            }
        }
        Ok(Finish::InTime)
    }

    /// Takes the next moves whose bins can take rows, and makes partitions for them while there is time.
    fn next_batch(&mut self, run: &mut Run) -> Result<(Vec<Move>, Finish), Halt> {
        let since = Instant::now();
        let mut batch = Vec::new();
        let mut ready_bin = None;

        while batch.len() < run.settings.batch_size() {
            let Some(row_move) = self.queue.pop() else { break };
            let bin = row_move.to;
            if ready_bin == Some(bin) {
                batch.push(row_move);
                continue;
            }

            if self.homes.is_wanted(bin) {
                let is_past_grace = self.pieces_done > 0 || since.elapsed() > GRACE;
                if !batch.is_empty() && run.is_out_of_time() && is_past_grace {
                    return Ok((batch, Finish::OutOfTime));
                }
                self.house(run, bin)?;
            }
            if self.homes.has_own(bin) && self.homes.wait_until_seen(run, bin) {
                ready_bin = Some(bin);
                batch.push(row_move);
                continue;
            }

            self.mover.is_behind = true;
            // A bin that has no partition, and is not wanted, has failed to get one. Its moves are dropped.
            if self.homes.has_own(bin) || self.homes.is_wanted(bin) {
                self.mover.later.push(&row_move);
            }
        }
        Ok((batch, Finish::InTime))
    }

    /// Houses the bins that the moves have not, and drops the partitions of the drained bins that are empty.
    fn house_and_retire(&mut self, run: &mut Run) -> Result<Finish, Halt> {
        for bin in self.unhoused_bins() {
            if self.must_stop(run) {
                return Ok(Finish::OutOfTime);
            }
            self.house(run, bin)?;
        }
        for bin in self.emptied_bins() {
            if self.must_stop(run) {
                return Ok(Finish::OutOfTime);
            }
            if self.homes.retire(run, bin)? {
                self.pieces_done += 1;
            }
        }
        Ok(Finish::InTime)
    }

    fn unhoused_bins(&self) -> Vec<i32> {
        self.homes.wanted.keys().copied().filter(|&bin| self.is_in_use(bin)).collect()
    }

    fn emptied_bins(&self) -> Vec<i32> {
        self.homes.drained.iter().copied().filter(|&bin| self.mover.ledger.load(bin).rows == 0).collect()
    }

    /// The pieces that are left at the end of a round.
    fn blocked_pieces(&self) -> Vec<Blocked> {
        let mut pieces = Vec::new();
        let mut add = |step, description| pieces.push(Blocked { step, description });
        if self.mover.is_unswept {
            add(Step::Sweep, "the last move between servers is not finished".into());
        }
        if self.has_moves_left() {
            add(Step::Move, format!("{} rows are not moved", self.mover.later.length));
        }
        for bin in self.unhoused_bins() {
            add(Step::House, format!("bin {bin} is not in its place"));
        }
        for bin in self.emptied_bins() {
            add(Step::Retire, format!("drained bin {bin} still has its partition"));
        }
        pieces
    }

    fn report(&mut self, run: &Run) {
        let rows_left = self.queue.length + self.mover.later.length;
        self.notices.send_if_due(run, rows_left, self.homes.wanted.len());
    }
}

/// How many moves were made, or found to be needless.
fn rows_settled(run: &Run) -> u64 {
    run.progress().moved + run.progress().skipped
}

/// Joins the queue for a row while the run holds no other, so that `pg_locks` shows whom the run waits for.
fn wait_for_row(run: &mut Run, row_move: &Move) -> Result<(), Halt> {
    if run.time_left() <= run.lock_timeout() {
        return Ok(());
    }
    match run.step(Step::Move, Some(Lock::RowExclusive), |layout, _| rebin::wait_for(layout, row_move)) {
        Err(Halt::Locked) => Ok(()),
        result => result,
    }
}
