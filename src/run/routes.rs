//! The steps that leave the routes and the key directory true.

use pgrx::PgSqlErrorCode::ERRCODE_UNIQUE_VIOLATION;

use super::context::Run;
use super::halt::Halt;
use super::step::Step;
use crate::layout::routing;
use crate::layout::state::routes::Routes;
use crate::pg::Lock;
use crate::table::keys::mend;

/// Mends the key directory, adds the routes that are missing, and deletes those that no row needs.
///
/// `needed` has the routes that the rows need, if those are known without reading the rows.
pub fn refresh(run: &mut Run, needed: Option<Routes>) -> Result<(), Halt> {
    let keys_are_true = mend_directory(run)?;
    let unused = run.step_with_retries(Step::Route, Some(Lock::AccessShare), |layout, _| {
        layout.vouch(keys_are_true);
        layout.refresh_routes(needed.clone())
    })?;
    if !unused.is_empty() {
        run.step_with_retries(Step::Prune, Some(Lock::AccessShare), |layout, _| {
            layout.prune_routes(&unused);
        })?;
    }
    Ok(())
}

/// Makes the key directory again if it differs from the rows. Returns whether it is true afterwards.
fn mend_directory(run: &mut Run) -> Result<bool, Halt> {
    if !directory_differs(run)? {
        return Ok(true);
    }
    let mended = run.step_with_retries(Step::Route, Some(Lock::ShareRowExclusive), |layout, _| {
        routing::mend_directory(&layout.table);
    });
    match mended {
        Ok(()) => {
            run.notice("made the key directory again, since it differed from the rows");
            Ok(true)
        }
        Err(Halt::Refused(cause)) if cause.is(ERRCODE_UNIQUE_VIOLATION) => {
            let message = format!("the key directory is not mended: {}", cause.summary());
            run.setbacks.harmless.push(cause.reworded(message));
            Ok(false)
        }
        Err(halt) => Err(halt),
    }
}

/// Whether the key directory differs from the rows.
///
/// Shards have no snapshot in common with the directory, so a difference counts only if two looks find it.
fn directory_differs(run: &mut Run) -> Result<bool, Halt> {
    let mut find_differences = || {
        run.step_with_retries(Step::Route, Some(Lock::AccessShare), |layout, _| {
            let is_sound = layout.keys_are_vouched_for()
                && !layout.routes().is_some_and(|routes| routes.has_doubts())
                && mend::shards_have_their_rows(&layout.table);
            if is_sound { Vec::new() } else { mend::differences(&layout.table) }
        })
    };
    let first = find_differences()?;
    if first.is_empty() {
        return Ok(false);
    }
    let second = find_differences()?;
    Ok(second.iter().any(|difference| first.contains(difference)))
}
