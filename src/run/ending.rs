//! Ends a run: records its outcome, releases its locks, and tells the caller.

use super::context::Run;
use super::halt::{GAVE_WAY, Halt, is_about_locks};
use super::setbacks::Setbacks;
use crate::packing::phrases::some_of;
use crate::pg::Failure;

/// How a run ends.
pub enum Ending {
    /// The run went through all its phases. This says what it did.
    Done(String),
    /// The run reached `max_duration`.
    Stopped,
    /// Another session's lock held up the run, or a piece of it. This is the run's message.
    GaveWay(String),
    Failed(Failure),
}

impl From<Halt> for Ending {
    fn from(halt: Halt) -> Self {
        let failure = Failure::from(halt);
        if is_about_locks(&failure) { Self::GaveWay(GAVE_WAY.into()) } else { Self::Failed(failure) }
    }
}

impl Ending {
    /// The ending, once the pieces that were not done on the way are taken into account.
    fn after(self, setbacks: &Setbacks) -> Self {
        match (self, setbacks.failure()) {
            (Self::Failed(failure), _) | (_, Some(failure)) => Self::Failed(failure),
            (Self::Done(message), None) if !setbacks.blocked.is_empty() => {
                Self::GaveWay(format!("{GAVE_WAY}; {message}"))
            }
            (ending, None) => ending,
        }
    }

    /// The `outcome` that the run's history shows.
    fn outcome(&self) -> &'static str {
        match self {
            Self::Done(_) => "done",
            Self::Stopped => "stopped",
            Self::GaveWay(_) => "gave way",
            Self::Failed(_) => "failed",
        }
    }

    fn message(&self, run: &Run) -> String {
        match self {
            Self::Done(message) | Self::GaveWay(message) => message.clone(),
            Self::Stopped => {
                format!(
                    "stopped at max_duration after {} of {} rows",
                    run.progress().moved,
                    run.rows_planned()
                )
            }
            Self::Failed(failure) => failure.summary(),
        }
    }
}

/// Records how a run ended, and lets the next one start.
///
/// An error is to fail the call. The run's locks may then still be held, so the caller must abort.
pub fn end(mut run: Run, ending: Ending) -> Result<(), Failure> {
    for failure in &run.setbacks.harmless {
        run.warn(failure);
    }
    let left_undone = left_undone(&run.setbacks);
    let ending = ending.after(&run.setbacks);
    let message = ending.message(&run);

    // The history shows the phase in which the run was held up.
    let gave_way = matches!(ending, Ending::GaveWay(_));
    if gave_way && let Some(first) = run.setbacks.blocked.first() {
        run.enter(first.step)?;
    }
    let recorded = run.as_caller(|| {
        run.record.reread().record_end(run.started, ending.outcome(), &message, left_undone.as_deref());
    });
    // The run's own failure counts for more than a failure to record it.
    if let Ending::Failed(failure) = ending {
        return Err(failure);
    }
    recorded?;

    let report = match left_undone {
        Some(left_undone) => format!("{message}; {left_undone}"),
        None => message,
    };
    if gave_way {
        // The locks of a transfer may be held too.
        run.procedure.abort();
        run.notice(&format!("{report}; the next run goes on from here"));
    } else {
        run.record.run_lock().release();
        run.notice(&report);
    }
    Ok(())
}

/// Lists the pieces that were held up, and those that failed without harm.
fn left_undone(setbacks: &Setbacks) -> Option<String> {
    let mut clauses = Vec::new();
    if !setbacks.blocked.is_empty() {
        clauses.push(some_of(setbacks.blocked.iter(), |piece| piece.description.clone()));
    }
    clauses.extend(setbacks.harmless.iter().map(Failure::summary));
    if clauses.is_empty() { None } else { Some(clauses.join("; ")) }
}
