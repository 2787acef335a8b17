//! `sbp_maintain`: a run does all that it can, one committed step at a time.

pub mod batch;
pub mod claims;
pub mod crossing;
pub mod ending;
pub mod homes;
pub mod local;
pub mod places;
pub mod plan;
pub mod prepare;
pub mod rebin;
pub mod retire;
pub mod routes;
pub mod step;
pub mod work;

use std::time::{Duration, Instant};

use ending::Ending;
use homes::Homes;
use plan::Plan;
use step::{Halt, Step};
use work::Work;

use crate::layout::definition::Settings;
use crate::layout::state::bins::Place;
use crate::layout::state::runs::{self, Progress, Started};
use crate::layout::{Part, Record};
use crate::pg::transaction::Procedure;
use crate::pg::{self, Failure, Lock, Role, Type};
use crate::shards;
use crate::table::refuse;

/// How long a run waits for a change to its layout to commit.
const CHANGE_TIMEOUT: &str = "5s";

pub struct Run<'a> {
    procedure: &'a Procedure,
    record: Record,
    started: Started,
    clock: Instant,
    settings: Settings,
    /// The last that was recorded.
    step: Step,
    progress: Progress,
    /// The pieces that other sessions' locks have held up for good.
    locked_out: Vec<(Step, String)>,
    /// The first of the pieces that fail the run at its end, and how many more there are.
    failed: Option<(Failure, u64)>,
    /// Those of the key and the parent.
    planned_types: Option<[Type; 2]>,
    /// The pieces that failed, and do no harm by staying undone.
    undone: Vec<Failure>,
}

/// Runs one layout, or all of the caller's.
pub fn maintain(procedure: &Procedure, name: Option<&str>) {
    let list = || {
        let records = if name.is_some() { vec![Record::named(name)] } else { Record::of_caller() };
        if records.is_empty() {
            Failure::remark(format!("nothing to maintain: role {} has no layouts", Role::current())).notice();
        }
        records
    };
    let records = procedure.transaction(list).flatten().unwrap_or_else(|failure| failure.raise());
    let mut failures = Vec::new();
    for record in records {
        let result = match procedure.transaction(|| Run::begin(procedure, &record)).flatten() {
            Ok(Some(mut run)) => {
                let ending = run.go().unwrap_or_else(Ending::from);
                run.end(ending)
            }
            Ok(None) => Ok(()),
            Err(failure) if step::is_about_locks(&failure) => {
                procedure.abort();
                Failure::remark(format!(
                    "{record}: gave way to a change of the layout that is not committed"
                ))
                .notice();
                Ok(())
            }
            Err(failure) => Err(failure),
        };
        if let Err(failure) = result {
            // This releases the run's locks, and any connection that broke.
            procedure.abort();
            let subject =
                if failure.message.starts_with("layout \"") { String::new() } else { format!("{record}: ") };
            let hint = "Mend the cause and call sbp_maintain again. The batches that were committed stay.";
            failures.push(
                failure.reworded(subject + &failure.summary()).hint(failure.hint.unwrap_or(hint.into())),
            );
        }
    }
    refuse("sbp_maintain failed", &failures);
}

impl<'a> Run<'a> {
    /// `None` if another is in progress.
    fn begin(procedure: &'a Procedure, record: &Record) -> Option<Self> {
        if !record.run_lock().try_hold() {
            Failure::remark(format!("{record}: nothing moved, because another run is already in progress"))
                .notice();
            return None;
        }
        let (record, started) = pg::with_settings(&[(c"lock_timeout", CHANGE_TIMEOUT)], || {
            record.change_lock().take();
            let record = record.as_owner(|| record.again().with(runs::table()));
            let started = record.add_run();
            (record, started)
        });
        Some(Self {
            procedure,
            // A bad one is found by the first step.
            settings: pg::attempt(|| record.definition.settings()).unwrap_or_default(),
            record,
            started,
            clock: Instant::now(),
            step: Step::Check,
            progress: Progress::default(),
            locked_out: Vec::new(),
            failed: None,
            planned_types: None,
            undone: Vec::new(),
        })
    }

    fn go(&mut self) -> Result<Ending, Halt> {
        self.insist(Step::Check, None, |layout, _| drop(shards::runnable(layout)))?;
        let is_prepared =
            match self.insist(Step::Check, None, |layout, _| drop(prepare::prepare(layout.open()))) {
                Err(Halt::Locked) => false,
                other => other.map(|()| true)?,
            };
        if !is_prepared {
            self.locked_out.push((Step::Check, "the table's triggers or grants are not restored".into()));
        }
        if [Part::Transfer, Part::Spares].into_iter().any(|part| self.record.again().part(part).is_some()) {
            self.recover()?;
        }
        let (plan, homes, types) = self.insist(Step::Plan, Some(Lock::AccessShare), |layout, progress| {
            shards::require_sound(layout);
            let plan = Plan::new(layout);
            let homes = Homes::new(layout, &plan);
            shards::require_room(layout, homes.wanted.values().flatten().filter_map(Place::server));
            progress.planned = Some(plan.moves.length + homes.rows_in_default(&plan.before));
            (plan, homes, [layout.id.of, layout.parent.of])
        })?;
        self.planned_types = Some(types);
        self.notice(format!("{} rows to move", self.progress.planned.unwrap_or(0)));
        let Plan { moves, before, after, routes, held, .. } = plan;
        held.iter().for_each(|held| self.warn(held));

        let mut work = Work::new(moves, before, homes);
        if !work.all(self)? {
            return Ok(Ending::Stopped);
        }
        let went_as_planned = self.progress.skipped == 0 && self.failed.is_none() && work.later.length == 0;
        if is_prepared && work.homes.is_partitioned {
            self.refresh_routes(routes.filter(|_| went_as_planned && !work.homes.has_replaced))?;
        }
        self.finish(Some(after).filter(|_| went_as_planned), &held)
    }

    fn fail_at_end(&mut self, cause: Failure) {
        self.failed = Some(self.failed.take().map_or((cause, 0), |(first, more)| (first, more + 1)));
    }

    /// What is left of `max_duration`.
    fn time_left(&self) -> Duration {
        self.settings.max_duration.map_or(Duration::MAX, |most| most.0.saturating_sub(self.clock.elapsed()))
    }

    fn notice(&self, message: String) {
        Failure::remark(format!("{}: {message}", self.record)).notice();
    }

    fn warn(&self, failure: &Failure) {
        failure.reworded(format!("{}: {}", self.record, failure.summary())).warning();
    }
}
