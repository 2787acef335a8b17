//! The ways in which a step can fail.

use pgrx::PgSqlErrorCode::*;

use crate::pg::Failure;

pub const GAVE_WAY: &str = "gave way at lock_timeout to another session's lock";

/// Why a step did nothing.
pub enum Halt {
    /// Another session was in the step's way.
    Locked,
    /// The step raised an error. Other steps may yet work.
    Refused(Failure),
    /// The run cannot go on: a commit failed, and the run's locks went with it, or a transfer is unfinished.
    Fatal(Failure),
}

impl From<Halt> for Failure {
    fn from(halt: Halt) -> Self {
        match halt {
            Halt::Locked => Self::new(ERRCODE_LOCK_NOT_AVAILABLE, GAVE_WAY),
            Halt::Refused(failure) | Halt::Fatal(failure) => failure,
        }
    }
}

/// Whether an error only says that another session was in the way.
pub fn is_about_locks(failure: &Failure) -> bool {
    [ERRCODE_LOCK_NOT_AVAILABLE, ERRCODE_T_R_DEADLOCK_DETECTED, ERRCODE_T_R_SERIALIZATION_FAILURE]
        .into_iter()
        .any(|code| failure.is(code))
}

/// Whether an error may concern some rows and spare others: a constraint's, or a trigger's own.
pub fn is_about_rows(failure: &Failure) -> bool {
    [ERRCODE_INTEGRITY_CONSTRAINT_VIOLATION, ERRCODE_TRIGGERED_ACTION_EXCEPTION, ERRCODE_RAISE_EXCEPTION]
        .into_iter()
        .any(|class| failure.is_of_class(class))
}

pub fn is_fatal<T>(result: &Result<T, Halt>) -> bool {
    matches!(result, Err(Halt::Fatal(_)))
}
