//! One transaction of a run, and how it waits for locks.

use std::time::{Duration, Instant};

use pgrx::PgSqlErrorCode::*;

use super::Run;
use crate::layout::state::runs::Progress;
use crate::layout::{Layout, Part};
use crate::pg::settings::{self, set_for_transaction};
use crate::pg::{self, Failure, Lock, sql};
use crate::table::own_commands::unfollowed;

/// For how many times its `lock_timeout` a run keeps trying a piece.
const PATIENCE: u32 = 10;
/// The longest rests between two tries.
const LONG_REST: Duration = Duration::from_secs(30);
const REST: Duration = Duration::from_millis(200);

/// The phases that docs/layouts.md lists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Check,
    Recover,
    Plan,
    House,
    Build,
    Move,
    Copy,
    Switch,
    Sweep,
    Retire,
    Route,
    Prune,
    Tally,
}

impl Step {
    pub fn name(self) -> &'static str {
        match self {
            Self::Check => "check",
            Self::Recover => "recover",
            Self::Plan => "plan",
            Self::House => "house",
            Self::Build => "build",
            Self::Move => "move",
            Self::Copy => "copy",
            Self::Switch => "switch",
            Self::Sweep => "sweep",
            Self::Retire => "retire",
            Self::Route => "route",
            Self::Prune => "prune",
            Self::Tally => "tally",
        }
    }
}

/// Why a step did nothing.
pub enum Halt {
    /// Another session was in its way.
    Locked,
    /// It raised an error. Other steps may yet work.
    Refused(Failure),
    /// The run cannot go on: a commit failed, and the run's locks went with it, or a transfer is unfinished.
    Fatal(Failure),
}

pub fn is_about_locks(failure: &Failure) -> bool {
    [ERRCODE_LOCK_NOT_AVAILABLE, ERRCODE_T_R_DEADLOCK_DETECTED, ERRCODE_T_R_SERIALIZATION_FAILURE]
        .into_iter()
        .any(|code| failure.is(code))
}

fn milliseconds(time: Duration) -> String {
    time.as_micros().div_ceil(1000).max(1).to_string()
}

impl Run<'_> {
    /// Runs `work` as the owner, in a transaction of its own, which starts by taking `first` on the table.
    ///
    /// It looks for a deadlock many times in each wait, and so finds one before the application does, which
    /// looks once. An autovacuum in its way is cancelled by the first look.
    pub fn step<T>(
        &mut self,
        step: Step,
        first: Option<Lock>,
        work: impl FnOnce(&Layout, &mut Progress) -> T,
    ) -> Result<T, Halt> {
        self.enter(step)?;
        let (mut progress, timeout) = (self.progress, self.settings.lock_timeout.0);
        let result = self.procedure.transaction(|| {
            set_for_transaction(c"lock_timeout", &milliseconds(timeout));
            set_for_transaction(c"jit", "off");
            // What is done on a shard relies on the commit before it having reached the disk.
            if settings::get(c"synchronous_commit") == "off" {
                set_for_transaction(c"synchronous_commit", "on");
            }
            // Nothing of the owner's may be left to run at the commit, as the caller.
            sql!("SET CONSTRAINTS ALL IMMEDIATE").run();
            pg::looking_for_deadlocks(|| {
                first
                    .zip(self.record.again().part(Part::LeafTable))
                    .inspect(|(lock, table)| lock.take(*table));
                let record = self.record.again();
                record.as_owner(|| {
                    let layout = record.open();
                    self.require_same_keys(&layout);
                    let value = unfollowed(|| work(&layout, &mut progress));
                    record.record_progress(self.started, &progress);
                    value
                })
            })
        });
        let halt = |failure| if is_about_locks(&failure) { Halt::Locked } else { Halt::Refused(failure) };
        result.map_err(Halt::Fatal)?.map_err(halt).inspect(|_| self.progress = progress)
    }

    /// The plan holds keys and parents as bytes of their types.
    fn require_same_keys(&self, layout: &Layout) {
        if self.planned_types.is_some_and(|types| types != [layout.id.of, layout.parent.of]) {
            let message =
                format!("the key or the parent of {} changed its type during the run", layout.table);
            Failure::new(ERRCODE_DATATYPE_MISMATCH, message).hint("Call sbp_maintain again.").raise()
        }
    }

    /// Lets other sessions see which step comes next.
    pub fn enter(&mut self, step: Step) -> Result<(), Halt> {
        if std::mem::replace(&mut self.step, step) == step {
            return Ok(());
        }
        let record = || {
            set_for_transaction(c"synchronous_commit", "off");
            self.record.again().record_phase(self.started, step.name());
        };
        self.peek(record)
    }

    /// A step that is tried again while other sessions are in its way.
    pub fn insist<T>(
        &mut self,
        step: Step,
        first: Option<Lock>,
        mut work: impl FnMut(&Layout, &mut Progress) -> T,
    ) -> Result<T, Halt> {
        self.persist(|run| run.step(step, first, &mut work))
    }

    /// A transaction that is no step, and runs as the caller.
    pub fn peek<T>(&self, look: impl FnOnce() -> T) -> Result<T, Halt> {
        self.procedure.transaction(look).flatten().map_err(Halt::Fatal)
    }

    pub fn persist<T>(&mut self, mut work: impl FnMut(&mut Self) -> Result<T, Halt>) -> Result<T, Halt> {
        let since = Instant::now();
        loop {
            match work(self) {
                Err(Halt::Locked) if self.rests(since, false) => {}
                result => return result,
            }
        }
    }

    /// Rests before another try, unless the tries that began at `since` have gone on for long enough.
    /// After a wait that the application had to queue behind, it rests for longer than it waited.
    pub fn rests(&self, since: Instant, has_blocked: bool) -> bool {
        let timeout = self.settings.lock_timeout.0;
        let goes_on = since.elapsed() < timeout * PATIENCE && !self.time_left().is_zero();
        if goes_on {
            pg::sleep(
                if has_blocked { (timeout * 3).min(LONG_REST) } else { timeout.min(REST) }
                    .min(self.time_left()),
            );
        }
        goes_on && !self.time_left().is_zero()
    }
}
