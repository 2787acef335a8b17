//! The table of the latest runs of a layout.
//!
//! It has a row for each run, whose key is the time at which the run started. [`table`] declares the row.
//! `outcome` is NULL until a run ends, and for good if it is interrupted.

use pgrx::pg_sys;
use sbp_core::decimal::Decimal;

use super::tables::StateTable;
use crate::layout::record::{Part, Record};
use crate::pg::{Parameter, Row, Snapshot, Sql, Type, Value, sql};

const RUNS_KEPT: usize = 100;

pub fn table() -> StateTable {
    let columns = sql!(
        "started_at timestamptz PRIMARY KEY,
         finished_at timestamptz,
         outcome text,
         phase text NOT NULL DEFAULT 'check',
         rows_planned int8,
         rows_moved int8 NOT NULL DEFAULT 0,
         rows_skipped int8 NOT NULL DEFAULT 0,
         weight_moved numeric NOT NULL DEFAULT 0,
         dispersal numeric,
         lower_bound numeric,
         message text,
         left_undone text"
    );
    StateTable { part: Part::Runs, columns, comment: "sbp: the latest runs of a layout", uncompressed: None }
}

/// The time at which a run started, which tells it from the layout's other runs.
#[derive(Clone, Copy)]
pub struct Started(i64);

/// How far a run has come.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// How many rows are to move, once there is a plan.
    pub planned: Option<u64>,
    pub moved: u64,
    pub skipped: u64,
    /// The weight of the rows that have moved.
    pub weight: Decimal,
    /// The score of the placement, once it is known.
    pub score: Option<Score>,
}

/// How good a placement is, and how good any could be.
#[derive(Clone, Copy)]
pub struct Score {
    pub dispersal: Decimal,
    pub lower_bound: Decimal,
}

/// A run as the views show it. Its numbers are as the server prints them.
pub struct Entry {
    pub started_at: Option<i64>,
    pub finished_at: Option<i64>,
    pub outcome: String,
    /// The phase that the run has reached, or `None` once it is done.
    pub phase: Option<String>,
    pub rows_planned: Option<String>,
    pub rows_moved: Option<String>,
    pub rows_skipped: Option<String>,
    pub weight_moved: Option<String>,
    pub dispersal: Option<String>,
    pub lower_bound: Option<String>,
    pub message: Option<String>,
    pub left_undone: Option<String>,
}

impl Entry {
    /// Reads a row that has all the table's columns, in their order.
    fn read(row: &mut Row) -> Self {
        let outcome = row.text(2).unwrap_or_else(|| "interrupted".into());
        Self {
            started_at: row.integer(0),
            finished_at: row.integer(1),
            phase: if outcome == "done" { None } else { row.text(3) },
            outcome,
            rows_planned: row.text(4),
            rows_moved: row.text(5),
            rows_skipped: row.text(6),
            weight_moved: row.text(7),
            dispersal: row.text(8),
            lower_bound: row.text(9),
            message: row.text(10),
            left_undone: row.text(11),
        }
    }

    fn has_finished(&self) -> bool {
        self.finished_at.is_some()
    }
}

impl Record {
    /// Records the start of a run, and forgets the oldest runs.
    pub fn add_run(&self) -> Started {
        let runs = self.required(Part::Runs);
        let insert = sql!(
            "INSERT INTO {runs} (started_at)
             SELECT greatest(clock_timestamp(), max(started_at) + interval '1us') FROM {runs}
             RETURNING started_at",
            runs
        );
        let started = self.read(Snapshot::Latest, insert, |row| row.integer(0)).pop().flatten();
        self.write(sql!(
            "DELETE FROM {runs}
             WHERE started_at <= (SELECT started_at FROM {runs} ORDER BY 1 DESC OFFSET {kept} LIMIT 1)",
            runs,
            kept = RUNS_KEPT
        ));
        Started(started.unwrap_or_default())
    }

    pub fn record_phase(&self, run: Started, phase: &str) {
        self.update_run(run, sql!("phase = {phase}", phase = Parameter::text(Some(phase))));
    }

    pub fn record_progress(&self, run: Started, progress: &Progress) {
        let numeric = |number: Option<Decimal>| {
            Parameter::parsed(pg_sys::NUMERICOID, number.map(|number| number.to_string()).as_deref())
        };
        let changes = sql!(
            "rows_planned = {planned}, rows_moved = {moved}, rows_skipped = {skipped}, weight_moved = {weight},
             dispersal = {dispersal}, lower_bound = {lower_bound}",
            planned = Parameter::integer(progress.planned.map(|rows| rows as i64)),
            moved = progress.moved,
            skipped = progress.skipped,
            weight = numeric(Some(progress.weight)),
            dispersal = numeric(progress.score.map(|score| score.dispersal)),
            lower_bound = numeric(progress.score.map(|score| score.lower_bound))
        );
        self.update_run(run, changes);
    }

    pub fn record_end(&self, run: Started, outcome: &str, message: &str, left_undone: Option<&str>) {
        let changes = sql!(
            "finished_at = clock_timestamp(), outcome = {outcome}, message = {message},
             left_undone = {left_undone}",
            outcome = Parameter::text(Some(outcome)),
            message = Parameter::text(Some(message)),
            left_undone = Parameter::text(left_undone)
        );
        self.update_run(run, changes);
    }

    fn update_run(&self, Started(time): Started, changes: Sql) {
        let time = Parameter::new(Type::of(pg_sys::TIMESTAMPTZOID), Some(Value::Word(time)));
        self.write(sql!(
            "UPDATE {runs} SET {changes} WHERE started_at = {time}",
            runs = self.required(Part::Runs),
            changes,
            time
        ));
    }

    /// How many rows were moved by this run, and by the others since the last one that got to its end.
    pub fn rows_moved_lately(&self) -> u64 {
        let query = sql!(
            "SELECT sum(rows_moved)::int8 FROM {runs}
             WHERE started_at > ALL (SELECT started_at FROM {runs} WHERE dispersal IS NOT NULL)",
            runs = self.required(Part::Runs)
        );
        let sum = self.read(Snapshot::Latest, query, |row| row.integer(0)).pop().flatten();
        sum.unwrap_or(0) as u64
    }

    pub fn latest_run(&self) -> Option<Entry> {
        self.latest_runs(1).pop()
    }

    /// All the runs that are kept, oldest first.
    pub fn history(&self) -> Vec<Entry> {
        self.latest_runs(RUNS_KEPT).into_iter().rev().collect()
    }

    /// The latest runs, newest first.
    fn latest_runs(&self, count: usize) -> Vec<Entry> {
        let Some(runs) = self.state(Part::Runs) else { return Vec::new() };
        let query = sql!(
            "SELECT started_at, finished_at, outcome, phase, rows_planned, rows_moved, rows_skipped, weight_moved,
                    dispersal, lower_bound, message, left_undone
             FROM {runs} ORDER BY 1 DESC LIMIT {count}",
            runs,
            count
        );
        let read = || self.read(Snapshot::Latest, query.clone(), Entry::read);

        let mut entries = read();
        if let Some(latest) = entries.first_mut()
            && !latest.has_finished()
        {
            if !self.run_lock().is_held() {
                // The run may have ended since it was read.
                return read();
            }
            latest.outcome = "running".into();
        }
        entries
    }
}
