//! A run in progress. It takes steps, each a transaction of its own, and knows nothing of what they do.

use std::time::{Duration, Instant};

use pgrx::PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH;

use super::halt::{Halt, is_about_locks};
use super::setbacks::Setbacks;
use super::step::Step;
use crate::layout::definition::Settings;
use crate::layout::state::runs::{self, Progress, Started};
use crate::layout::{Layout, Part, Record};
use crate::pg::settings::{self, set_for_transaction};
use crate::pg::{self, Failure, Lock, Procedure, Type, sql};
use crate::table::own_commands::as_own_command;

/// How long a run waits for a change to its layout to commit.
const CHANGE_TIMEOUT: &str = "5s";
/// For how many times its `lock_timeout` a run keeps trying a piece of work.
const PATIENCE: u32 = 10;
const MAX_SHORT_REST: Duration = Duration::from_millis(200);
const MAX_LONG_REST: Duration = Duration::from_secs(30);

/// The pause between two tries.
#[derive(Clone, Copy)]
pub enum Rest {
    Short,
    /// Longer than the wait before it, since the application had to queue behind that wait.
    Long,
}

/// The types of the leaves' key and parent columns. A plan holds their values as bytes of these types.
#[derive(Clone, Copy, PartialEq)]
pub struct KeyTypes {
    pub key: Type,
    parent: Type,
}

impl KeyTypes {
    pub fn of(layout: &Layout) -> Self {
        Self { key: layout.id.of, parent: layout.parent.of }
    }
}

pub struct Run<'a> {
    pub procedure: &'a Procedure,
    pub record: Record,
    /// Identifies the run's row in the layout's history.
    pub started: Started,
    pub settings: Settings,
    pub setbacks: Setbacks,
    /// The types that the plan was made with. Once they are set, a step fails if it finds others.
    pub planned_types: Option<KeyTypes>,
    clock: Instant,
    /// The phase that was last recorded.
    step: Step,
    /// The progress as of the last step that committed.
    progress: Progress,
}

impl<'a> Run<'a> {
    /// Takes the layout's run lock, and adds a run to its history. Returns `None` if another run is in progress.
    pub fn begin(procedure: &'a Procedure, record: &Record) -> Option<Self> {
        if !record.run_lock().try_hold() {
            let message = format!("{record}: nothing moved, because another run is already in progress");
            Failure::remark(message).notice();
            return None;
        }
        let (record, started) = pg::with_settings(&[(c"lock_timeout", CHANGE_TIMEOUT)], || {
            record.change_lock().take();
            let record = record.as_owner(|| record.reread().with_table(runs::table()));
            let started = record.add_run();
            (record, started)
        });
        // The first step reports a bad setting.
        let settings = pg::attempt(|| record.definition.settings()).unwrap_or_default();
        Some(Self {
            procedure,
            record,
            started,
            settings,
            setbacks: Setbacks::default(),
            planned_types: None,
            clock: Instant::now(),
            step: Step::Check,
            progress: Progress::default(),
        })
    }

    /// Runs `work` as the layout's owner, in a transaction of its own that starts by taking `table_lock`.
    ///
    /// The step looks for a deadlock many times in each wait, and so finds one before the application does,
    /// which looks once. An autovacuum in its way is cancelled by the first look.
    pub fn step<T>(
        &mut self,
        step: Step,
        table_lock: Option<Lock>,
        work: impl FnOnce(&Layout, &mut Progress) -> T,
    ) -> Result<T, Halt> {
        self.enter(step)?;
        let mut progress = self.progress;
        let result = self.procedure.transaction(|| {
            self.configure_transaction();
            pg::looking_for_deadlocks(|| {
                let table = self.record.reread().part(Part::LeafTable);
                if let (Some(lock), Some(table)) = (table_lock, table) {
                    lock.take(table);
                }
                let record = self.record.reread();
                record.as_owner(|| {
                    let layout = record.open();
                    self.require_planned_types(&layout);
                    let value = as_own_command(|| work(&layout, &mut progress));
                    record.record_progress(self.started, &progress);
                    value
                })
            })
        });
        match result {
            Ok(Ok(value)) => {
                self.progress = progress;
                Ok(value)
            }
            Ok(Err(failure)) if is_about_locks(&failure) => Err(Halt::Locked),
            Ok(Err(failure)) => Err(Halt::Refused(failure)),
            Err(failed_commit) => Err(Halt::Fatal(failed_commit)),
        }
    }

    fn configure_transaction(&self) {
        let milliseconds = self.lock_timeout().as_micros().div_ceil(1000).max(1);
        set_for_transaction(c"lock_timeout", &milliseconds.to_string());
        set_for_transaction(c"jit", "off");
        // What is done on a shard relies on the commit before it having reached the disk.
        if settings::get(c"synchronous_commit") == "off" {
            set_for_transaction(c"synchronous_commit", "on");
        }
        // Nothing of the owner's may be left to run at the commit, as the caller.
        sql!("SET CONSTRAINTS ALL IMMEDIATE").run();
    }

    fn require_planned_types(&self, layout: &Layout) {
        if self.planned_types.is_some_and(|types| types != KeyTypes::of(layout)) {
            let message =
                format!("the key or the parent of {} changed its type during the run", layout.table);
            Failure::new(ERRCODE_DATATYPE_MISMATCH, message).hint("Call sbp_maintain again.").raise()
        }
    }

    /// Records the phase of the next step, so that other sessions can see it.
    pub fn enter(&mut self, step: Step) -> Result<(), Halt> {
        if self.step == step {
            return Ok(());
        }
        self.step = step;
        self.as_caller(|| {
            set_for_transaction(c"synchronous_commit", "off");
            self.record.reread().record_phase(self.started, step.name());
        })
    }

    /// Runs `work` as the caller, in a transaction that is no step. Any error of it is fatal.
    pub fn as_caller<T>(&self, work: impl FnOnce() -> T) -> Result<T, Halt> {
        self.procedure.transaction(work).flatten().map_err(Halt::Fatal)
    }

    /// Takes a step, and tries it again while other sessions are in its way.
    pub fn step_with_retries<T>(
        &mut self,
        step: Step,
        table_lock: Option<Lock>,
        mut work: impl FnMut(&Layout, &mut Progress) -> T,
    ) -> Result<T, Halt> {
        self.with_retries(|run| run.step(step, table_lock, &mut work))
    }

    /// Takes a series of steps, and starts it over while other sessions are in its way.
    pub fn with_retries<T>(
        &mut self,
        mut steps: impl FnMut(&mut Self) -> Result<T, Halt>,
    ) -> Result<T, Halt> {
        let since = Instant::now();
        loop {
            let result = steps(self);
            if !matches!(result, Err(Halt::Locked)) {
                return result;
            }
            if !self.rest_before_retry(since, Rest::Short) {
                return result;
            }
        }
    }

    /// Rests, unless the tries that began at `since` have gone on for long enough. Returns whether to try again.
    pub fn rest_before_retry(&self, since: Instant, rest: Rest) -> bool {
        let timeout = self.lock_timeout();
        if since.elapsed() >= timeout * PATIENCE || self.is_out_of_time() {
            return false;
        }
        let length = match rest {
            Rest::Short => timeout.min(MAX_SHORT_REST),
            Rest::Long => (timeout * 3).min(MAX_LONG_REST),
        };
        pg::sleep(length.min(self.time_left()));
        !self.is_out_of_time()
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    pub fn rows_planned(&self) -> u64 {
        self.progress.planned.unwrap_or(0)
    }

    pub fn lock_timeout(&self) -> Duration {
        self.settings.lock_timeout()
    }

    pub fn time_spent(&self) -> Duration {
        self.clock.elapsed()
    }

    /// What is left of `max_duration`.
    pub fn time_left(&self) -> Duration {
        match self.settings.max_duration() {
            Some(limit) => limit.saturating_sub(self.time_spent()),
            None => Duration::MAX,
        }
    }

    pub fn is_out_of_time(&self) -> bool {
        self.time_left().is_zero()
    }

    /// Sends a NOTICE that names the layout.
    pub fn notice(&self, message: &str) {
        Failure::remark(format!("{}: {message}", self.record)).notice();
    }

    /// Sends a WARNING that names the layout.
    pub fn warn(&self, failure: &Failure) {
        failure.reworded(format!("{}: {}", self.record, failure.summary())).warning();
    }
}
