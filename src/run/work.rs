//! Goes through the pieces of a run in rounds. What a lock holds up in one is tried again in the next.

use std::time::{Duration, Instant};

use super::homes::Homes;
use super::plan::{Queue, Tally};
use super::step::{Halt, Step};
use super::{Run, rebin};
use crate::layout::Move;
use crate::pg::{self, Lock};

/// How long past `max_duration` the partitions for the one batch that is always made may take.
const GRACE: Duration = Duration::from_secs(2);
const BETWEEN_NOTICES: Duration = Duration::from_secs(3);

pub struct Work {
    queue: Queue,
    /// The moves for the next round.
    pub later: Queue,
    /// How the rows lie by now.
    pub ledger: Tally,
    pub homes: Homes,
    /// Some move is not made in its turn, so the plan's order no longer shows that a bin has room.
    pub is_behind: bool,
    /// The table's lock was not to be had, so no more rows are tried in this round.
    pub is_shut_out: bool,
    /// A transfer is still on record.
    pub is_unswept: bool,
    pub refused_in_a_row: usize,
    /// The first local move of this round that was put off.
    pub put_off: Option<Move>,
    /// The batches, and the partitions that were moved or dropped.
    pieces_done: u64,
    since: Instant,
    last_notice: Instant,
}

impl Work {
    pub fn new(queue: Queue, ledger: Tally, homes: Homes) -> Self {
        let (later, now) = (Queue::default(), Instant::now());
        Self {
            queue,
            later,
            ledger,
            homes,
            is_behind: false,
            is_shut_out: false,
            is_unswept: false,
            refused_in_a_row: 0,
            put_off: None,
            pieces_done: 0,
            since: now,
            last_notice: now,
        }
    }

    /// False if it stopped at `max_duration`.
    pub fn all(&mut self, run: &mut Run) -> Result<bool, Halt> {
        // Ahead of the moves, unless that would leave no time for them.
        for bin in self.homes.wanted.keys().copied().collect::<Vec<_>>() {
            if run.time_left() > run.clock.elapsed() {
                self.house(bin, run)?;
            }
        }
        let (mut stuck_since, mut done) = (None, 0);
        loop {
            if !(self.moves(run)? && self.partitions(run)?) {
                return Ok(false);
            }
            let (waiting, is_stuck) =
                (self.waiting(), std::mem::replace(&mut done, self.pieces_done) == self.pieces_done);
            stuck_since = stuck_since.filter(|_| is_stuck);
            let must_rest = is_stuck || self.is_shut_out || self.homes.is_locked_out;
            let since = *stuck_since.get_or_insert_with(Instant::now);
            if let Some(it) = self.put_off.take().filter(|_| is_stuck && !self.is_shut_out) {
                wait_for_row(&it, run)?;
            }
            if waiting.is_empty() || (must_rest && !run.rests(since, self.homes.is_locked_out)) {
                run.locked_out.extend(waiting);
                return Ok(true);
            }
            (self.queue, self.is_shut_out) = (std::mem::take(&mut self.later), false);
            self.homes.next_round();
            self.sweep(run)?;
        }
    }

    /// One piece is always done, so that a short `max_duration` cannot stall a layout for good.
    fn must_stop(&self, run: &Run) -> bool {
        self.pieces_done > 0 && run.time_left().is_zero()
    }

    fn house(&mut self, bin: i32, run: &mut Run) -> Result<(), Halt> {
        let has_rows = self.homes.has_own(bin) || self.ledger.load(bin).rows > 0;
        self.pieces_done += u64::from(self.homes.house(bin, run)? && has_rows);
        self.report(run);
        Ok(())
    }

    fn moves(&mut self, run: &mut Run) -> Result<bool, Halt> {
        while self.queue.length > 0 {
            if self.must_stop(run) {
                return Ok(false);
            }
            let (batch, is_whole) = self.next_batch(run)?;
            let before = run.progress.moved + run.progress.skipped;
            self.make(batch, run)?;
            if run.progress.moved + run.progress.skipped > before {
                self.pieces_done += 1;
                self.homes.rows_have_moved();
                self.report(run);
                pg::sleep(if self.queue.length > 0 {
                    run.settings.pause.0.min(run.time_left())
                } else {
                    Duration::ZERO
                });
            }
            if !is_whole {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The next moves whose bins can take rows. Also says whether there was time to make their partitions.
    fn next_batch(&mut self, run: &mut Run) -> Result<(Vec<Move>, bool), Halt> {
        let (mut batch, since, mut ready) = (Vec::new(), Instant::now(), None);
        while batch.len() < run.settings.batch_size.0 {
            let Some(it) = self.queue.pop() else { break };
            if ready != Some(it.to) && self.homes.wanted.contains_key(&it.to) {
                if !batch.is_empty()
                    && run.time_left().is_zero()
                    && (self.pieces_done > 0 || since.elapsed() > GRACE)
                {
                    return Ok((batch, false));
                }
                self.house(it.to, run)?;
            }
            if ready == Some(it.to) || (self.homes.has_own(it.to) && self.homes.is_seen(it.to, run)) {
                ready = Some(it.to);
                batch.push(it);
                continue;
            }
            // A bin that has no partition, and is not wanted, has failed to get one.
            self.is_behind = true;
            if self.homes.has_own(it.to) || self.homes.wanted.contains_key(&it.to) {
                self.later.push(&it);
            }
        }
        Ok((batch, true))
    }

    fn unhoused(&self) -> Vec<i32> {
        self.homes
            .wanted
            .keys()
            .copied()
            .filter(|&bin| self.homes.has_own(bin) || self.ledger.load(bin).rows > 0)
            .collect()
    }

    fn emptied(&self) -> Vec<i32> {
        self.homes.drained.iter().copied().filter(|&bin| self.ledger.load(bin).rows == 0).collect()
    }

    fn partitions(&mut self, run: &mut Run) -> Result<bool, Halt> {
        for bin in self.unhoused() {
            if self.must_stop(run) {
                return Ok(false);
            }
            self.house(bin, run)?;
        }
        for bin in self.emptied() {
            if self.must_stop(run) {
                return Ok(false);
            }
            self.pieces_done += u64::from(self.homes.retire(bin, run)?);
        }
        Ok(true)
    }

    fn waiting(&self) -> Vec<(Step, String)> {
        let rows = (self.later.length > 0)
            .then(|| (Step::Move, format!("{} rows are not moved", self.later.length)));
        let unhoused =
            self.unhoused().into_iter().map(|bin| (Step::House, format!("bin {bin} is not in its place")));
        let emptied = self
            .emptied()
            .into_iter()
            .map(|bin| (Step::Retire, format!("drained bin {bin} still has its partition")));
        let copies =
            self.is_unswept.then(|| (Step::Sweep, "the last move between servers is not finished".into()));
        copies.into_iter().chain(rows).chain(unhoused).chain(emptied).collect()
    }

    fn report(&mut self, run: &Run) {
        if self.last_notice.elapsed() < BETWEEN_NOTICES {
            return;
        }
        self.last_notice = Instant::now();
        let (moved, planned) = (run.progress.moved, run.progress.planned.unwrap_or(0));
        if moved == 0 {
            self.since = self.last_notice;
            return run
                .notice(format!("{} partitions are still to be made or moved", self.homes.wanted.len()));
        }
        let seconds = self.since.elapsed().as_secs_f64() * (self.queue.length + self.later.length) as f64
            / moved as f64;
        let left = match seconds.ceil() {
            seconds @ ..120.0 => format!("{seconds} s"),
            seconds @ ..7200.0 => format!("{:.0} min", seconds / 60.0),
            seconds => format!("{:.1} h", seconds / 3600.0),
        };
        run.notice(format!("moved {moved} of {planned} rows; about {left} left"));
    }
}

/// Joins the queue for a row while the run holds no other, so that it shows in `pg_locks` whom it waits for.
fn wait_for_row(it: &Move, run: &mut Run) -> Result<(), Halt> {
    if run.time_left() <= run.settings.lock_timeout.0 {
        return Ok(());
    }
    match run.step(Step::Move, Some(Lock::RowExclusive), |layout, _| rebin::wait_for(layout, it)) {
        Err(Halt::Locked) => Ok(()),
        result => result,
    }
}
