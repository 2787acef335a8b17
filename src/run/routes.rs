//! The steps that leave the routes and the key directory true.

use pgrx::PgSqlErrorCode::ERRCODE_UNIQUE_VIOLATION;

use super::context::Run;
use super::halt::Halt;
use super::step::Step;
use crate::layout::routing;
use crate::layout::state::routes::{IN_DOUBT, Routes};
use crate::pg::Lock;
use crate::table::keys::{compare, mend};

/// Adds the routes that are missing, and deletes those that no row needs.
///
/// `needed` has the routes that the rows need, if those are known without reading the rows.
pub fn refresh(run: &mut Run, needed: Option<Routes>) -> Result<(), Halt> {
    let unused = run.step_with_retries(Step::Route, Some(Lock::AccessShare), |layout, _| {
        layout.turn_routing_on();
        layout.refresh_routes(needed.clone())
    })?;
    // A doubt may go only once the directory has been checked since it was seen.
    if unused.iter().any(|route| route.node == IN_DOUBT) {
        mend_directory(run, Step::Route)?;
    }
    if !unused.is_empty() {
        run.step_with_retries(Step::Prune, Some(Lock::AccessShare), |layout, _| {
            layout.prune_routes(&unused);
        })?;
    }
    Ok(())
}

/// Compares the key directory with the rows, whatever its seal says, and mends it if they differ.
pub fn mend_directory(run: &mut Run, step: Step) -> Result<(), Halt> {
    if is_directory_true(run, step)? {
        return Ok(());
    }
    let mended = run.step_with_retries(step, Some(Lock::ShareRowExclusive), |layout, _| {
        routing::mend_directory(&layout.table)
    });
    let duplicates = match mended {
        Ok(Ok(())) => {
            run.notice("mended the key directory, which differed from the rows");
            return Ok(());
        }
        Ok(Err(duplicates)) => duplicates,
        Err(Halt::Refused(cause)) if cause.is(ERRCODE_UNIQUE_VIOLATION) => cause,
        Err(halt) => return Err(halt),
    };
    let failure = duplicates.reworded(format!("the key directory is not mended: {}", duplicates.summary()));
    if run.setbacks.harmless.iter().all(|known| known.message != failure.message) {
        run.setbacks.harmless.push(failure);
    }
    Ok(())
}

/// Whether the key directory agrees with the rows. If so, it is sealed afterwards.
///
/// Shards have no snapshot in common with the directory, so a difference counts only if two looks find it.
fn is_directory_true(run: &mut Run, step: Step) -> Result<bool, Halt> {
    let is_sealed =
        run.step_with_retries(step, Some(Lock::AccessShare), |layout, _| layout.keys_are_sealed())?;
    if !is_sealed {
        return run.step_with_retries(step, Some(Lock::AccessShare), |layout, _| {
            let is_true = mend::seal_if_true(layout.table.oid);
            layout.outdate_snapshots();
            is_true
        });
    }

    let mut find_differences = || {
        run.step_with_retries(step, Some(Lock::AccessShare), |layout, _| compare::differences(&layout.table))
    };
    let first = find_differences()?;
    if first.is_empty() {
        return Ok(true);
    }
    let second = find_differences()?;
    Ok(!second.iter().any(|difference| first.contains(difference)))
}
