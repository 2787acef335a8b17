//! `sbp_maintain` from start to end: which layouts it runs, and the phases of each run.

use super::context::{KeyTypes, Run};
use super::ending::{self, Ending};
use super::halt::{Halt, is_about_locks};
use super::homes::Homes;
use super::plan::Plan;
use super::prepare::prepare;
use super::step::Step;
use super::work::{Finish, Work};
use super::{recovery, routes, summary};
use crate::layout::Record;
use crate::layout::state::bins::Place;
use crate::pg::{Failure, Lock, Procedure, Role};
use crate::shards;
use crate::table::refuse;

/// Runs one layout, or all of the caller's. A layout that fails does not keep the others from running.
pub fn maintain(procedure: &Procedure, name: Option<&str>) {
    let records = procedure.transaction(|| layouts_to_run(name)).flatten();
    let records = records.unwrap_or_else(|failure| failure.raise());

    let mut failures = Vec::new();
    for record in records {
        if let Err(failure) = run_layout(procedure, &record) {
            // This releases the run's locks, and any connection that broke.
            procedure.abort();
            failures.push(naming_layout(failure, &record));
        }
    }
    refuse("sbp_maintain failed", &failures);
}

fn layouts_to_run(name: Option<&str>) -> Vec<Record> {
    let records = if name.is_some() { vec![Record::named(name)] } else { Record::of_caller() };
    if records.is_empty() {
        Failure::remark(format!("nothing to maintain: role {} has no layouts", Role::current())).notice();
    }
    records
}

/// Rewords the failure of a run so that it names its layout and has a hint.
fn naming_layout(failure: Failure, record: &Record) -> Failure {
    let message = if failure.message.starts_with("layout \"") {
        failure.summary()
    } else {
        format!("{record}: {}", failure.summary())
    };
    let usual_hint = "Mend the cause and call sbp_maintain again. The batches that were committed stay.";
    failure.reworded(message).hint(failure.hint.unwrap_or(usual_hint.into()))
}

fn run_layout(procedure: &Procedure, record: &Record) -> Result<(), Failure> {
    match procedure.transaction(|| Run::begin(procedure, record)).flatten() {
        Ok(Some(mut run)) => {
            let ending = run_phases(&mut run).unwrap_or_else(Ending::from);
            ending::end(run, ending)
        }
        Ok(None) => Ok(()),
        Err(failure) if is_about_locks(&failure) => {
            procedure.abort();
            let message = format!("{record}: gave way to a change of the layout that is not committed");
            Failure::remark(message).notice();
            Ok(())
        }
        Err(failure) => Err(failure),
    }
}

fn run_phases(run: &mut Run) -> Result<Ending, Halt> {
    let is_prepared = check_and_prepare(run)?;
    if recovery::is_needed(run) {
        recovery::recover(run)?;
    }
    // A row that lacks its entry cannot move.
    routes::mend_directory(run, Step::Check)?;

    let (plan, homes, types) = make_plan(run)?;
    run.planned_types = Some(types);
    run.notice(&format!("{} rows to move", run.rows_planned()));
    for held in &plan.held {
        run.warn(held);
    }

    let mut work = Work::new(plan.moves, plan.before, homes, types.key);
    if work.do_all(run)? == Finish::OutOfTime {
        return Ok(Ending::Stopped);
    }

    // What the plan foresaw saves reading the table again, but holds only if every move was made.
    let went_as_planned =
        run.progress().skipped == 0 && !run.setbacks.has_failures() && !work.has_moves_left();
    if is_prepared && work.homes.is_partitioned {
        let routes_hold = went_as_planned && !work.homes.has_replaced;
        routes::refresh(run, if routes_hold { plan.routes } else { None })?;
    }
    let planned_tally = if went_as_planned { Some(plan.after) } else { None };
    let message = summary::sum_up(run, planned_tally, &plan.held)?;
    Ok(Ending::Done(message))
}

/// Checks that the layout can run, and restores what it lacks. Returns false if a lock prevented the latter.
fn check_and_prepare(run: &mut Run) -> Result<bool, Halt> {
    run.step_with_retries(Step::Check, None, |layout, _| {
        shards::runnable(layout);
    })?;
    let prepared = run.step_with_retries(Step::Check, None, |layout, _| {
        prepare(layout.open());
    });
    match prepared {
        Ok(()) => Ok(true),
        Err(Halt::Locked) => {
            run.setbacks.add_blocked(Step::Check, "the table's triggers or grants are not restored".into());
            Ok(false)
        }
        Err(halt) => Err(halt),
    }
}

/// Plans the moves and the partitions that they need, in one transaction.
fn make_plan(run: &mut Run) -> Result<(Plan, Homes, KeyTypes), Halt> {
    run.step_with_retries(Step::Plan, Some(Lock::AccessShare), |layout, progress| {
        shards::require_sound(layout);
        let plan = Plan::new(layout);
        let homes = Homes::new(layout, &plan);
        shards::require_room(layout, homes.wanted.values().flatten().filter_map(Place::server));
        progress.planned = Some(plan.moves.length + homes.rows_in_default(&plan.before));
        (plan, homes, KeyTypes::of(layout))
    })
}
