//! The latest runs of a layout.

use pgrx::pg_sys;
use sbp_core::decimal::Decimal;

use super::tables::StateTable;
use crate::layout::record::{Part, Record};
use crate::pg::{Parameter, Snapshot, Sql, Type, Value, sql};

const RUNS_KEPT: usize = 100;

/// `outcome` is NULL until a run ends, and for good if it is interrupted.
pub fn table() -> StateTable {
    let columns = sql!(
        "started_at timestamptz PRIMARY KEY, finished_at timestamptz, outcome text, phase text NOT NULL DEFAULT 'check',
         rows_planned int8, rows_moved int8 NOT NULL DEFAULT 0, rows_skipped int8 NOT NULL DEFAULT 0,
         weight_moved numeric NOT NULL DEFAULT 0, dispersal numeric, lower_bound numeric, message text, \
         left_undone text"
    );
    StateTable { part: Part::Runs, columns, comment: "sbp: the latest runs of a layout", uncompressed: None }
}

#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub planned: Option<u64>,
    pub moved: u64,
    pub skipped: u64,
    pub weight: Decimal,
    /// The dispersal and its lower bound, once they are known.
    pub score: Option<[Decimal; 2]>,
}

/// A run as the views show it. Numbers are in the order of the table's columns.
pub struct Entry {
    pub times: [Option<i64>; 2],
    pub outcome: String,
    /// `None` once it is done.
    pub phase: Option<String>,
    pub numbers: [Option<String>; 6],
    pub message: Option<String>,
    pub left_undone: Option<String>,
}

/// Which run of a layout.
#[derive(Clone, Copy)]
pub struct Started(i64);

impl Record {
    pub fn add_run(&self) -> Started {
        let runs = self.required(Part::Runs);
        let insert = sql!(
            "INSERT INTO {runs} (started_at) \
             SELECT greatest(clock_timestamp(), max(started_at) + interval '1us') FROM {runs}
             RETURNING started_at",
            runs
        );
        let started = self.read(Snapshot::Latest, insert, |row| row.integer(0)).pop().flatten();
        self.write(sql!(
            "DELETE FROM {runs} WHERE started_at <= (SELECT started_at FROM {runs} \
             ORDER BY 1 DESC OFFSET {kept} LIMIT 1)",
            runs,
            kept = RUNS_KEPT
        ));
        Started(started.unwrap_or_default())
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

    pub fn record_phase(&self, run: Started, phase: &str) {
        self.update_run(run, sql!("phase = {phase}", phase = Parameter::text(Some(phase))));
    }

    pub fn record_progress(&self, run: Started, progress: &Progress) {
        let number = |number: Option<Decimal>| {
            Parameter::parsed(pg_sys::NUMERICOID, number.map(|it| it.to_string()).as_deref())
        };
        let changes = sql!(
            "rows_planned = {planned}, rows_moved = {moved}, rows_skipped = {skipped}, weight_moved = {weight},
             dispersal = {dispersal}, lower_bound = {bound}",
            planned = Parameter::integer(progress.planned.map(|rows| rows as i64)),
            moved = progress.moved,
            skipped = progress.skipped,
            weight = number(Some(progress.weight)),
            dispersal = number(progress.score.map(|score| score[0])),
            bound = number(progress.score.map(|score| score[1]))
        );
        self.update_run(run, changes);
    }

    pub fn record_end(&self, run: Started, outcome: &str, message: &str, left_undone: Option<&str>) {
        let changes = sql!(
            "finished_at = clock_timestamp(), outcome = {outcome}, message = {message}, left_undone = {left}",
            outcome = Parameter::text(Some(outcome)),
            message = Parameter::text(Some(message)),
            left = Parameter::text(left_undone)
        );
        self.update_run(run, changes);
    }

    /// By this run, and by those since the last that got to its end.
    pub fn rows_moved_lately(&self) -> u64 {
        let query = sql!(
            "SELECT sum(rows_moved)::int8 FROM {runs} WHERE started_at > ALL (SELECT started_at FROM {runs} \
             WHERE dispersal IS NOT NULL)",
            runs = self.required(Part::Runs)
        );
        self.read(Snapshot::Latest, query, |row| row.integer(0)).pop().flatten().unwrap_or(0) as u64
    }

    pub fn latest_run(&self) -> Option<Entry> {
        self.latest_runs(1).pop()
    }

    /// Oldest first.
    pub fn history(&self) -> Vec<Entry> {
        self.latest_runs(RUNS_KEPT).into_iter().rev().collect()
    }

    fn latest_runs(&self, count: usize) -> Vec<Entry> {
        let Some(runs) = self.state(Part::Runs) else { return Vec::new() };
        let query = sql!(
            "SELECT started_at, finished_at, outcome, phase, rows_planned, rows_moved, rows_skipped, weight_moved,
                    dispersal, lower_bound, message, left_undone
             FROM {runs} ORDER BY 1 DESC LIMIT {count}",
            runs,
            count
        );
        let read = || {
            self.read(Snapshot::Latest, query.clone(), |row| Entry {
                times: [0, 1].map(|column| row.integer(column)),
                outcome: row.text(2).unwrap_or("interrupted".into()),
                phase: row.text(3).filter(|_| row.text(2).as_deref() != Some("done")),
                numbers: std::array::from_fn(|column| row.text(4 + column)),
                message: row.text(10),
                left_undone: row.text(11),
            })
        };
        let mut entries = read();
        if let Some(latest) = entries.first_mut().filter(|latest| latest.times[1].is_none()) {
            if !self.run_lock().is_held() {
                // It may have ended just now.
                return read();
            }
            latest.outcome = "running".into();
        }
        entries
    }
}
