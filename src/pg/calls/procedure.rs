//! The transactions of a procedure.

use pgrx::PgSqlErrorCode::ERRCODE_INVALID_TRANSACTION_TERMINATION;
use pgrx::pg_sys::{self, NodeTag};

use super::call::Call;
use crate::pg::runtime::boundary::guard;
use crate::pg::runtime::failure::Failure;
use crate::pg::runtime::transaction::{attempt, catch, unless_cancel};
use crate::pg::values::nodes::cast;

// Declared again so that their errors reach `guard` whole.
unsafe extern "C-unwind" {
    fn SPI_commit();
    fn SPI_rollback();
}

/// A procedure that commits as it goes.
pub struct Procedure(());

impl Procedure {
    /// Commits the transaction of the CALL, and then runs the procedure's body.
    pub fn run(call: &Call, body: impl FnOnce(&Self)) {
        // SAFETY: the context is cast to the type that its tag names.
        let context = unsafe { cast::<pg_sys::CallContext>((*call.info).context, NodeTag::T_CallContext) };
        if context.is_none_or(|context| context.atomic) {
            let message = format!("{} cannot run inside a transaction block", call.function_name());
            Failure::new(ERRCODE_INVALID_TRANSACTION_TERMINATION, message)
                .detail("It commits as it goes.")
                .hint("Send the CALL as a statement of its own, with autocommit on and outside any function.")
                .raise()
        }

        // SAFETY: the call is not atomic, so it may commit. After an error the abort ends the SPI connection.
        unsafe {
            pg_sys::SPI_connect_ext(pg_sys::SPI_OPT_NONATOMIC as i32);
            guard(|| SPI_commit());
            body(&Self(()));
            pg_sys::SPI_finish();
        }
    }

    /// Runs `work` in a READ COMMITTED transaction of its own.
    ///
    /// The inner error means that `work` failed. Nothing of it stays, but the session's locks, which outlast commits,
    /// are still held. The outer error means that the commit failed, after which those locks are gone too.
    pub fn transaction<T>(&self, work: impl FnOnce() -> T) -> Result<Result<T, Failure>, Failure> {
        // SAFETY: the last commit began a transaction that has no snapshot yet.
        let result = unsafe {
            pg_sys::XactIsoLevel = pg_sys::XACT_READ_COMMITTED as i32;
            let outer = pg_sys::MemoryContextSwitchTo(pg_sys::CurTransactionContext);
            pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
            let result = attempt(work);
            pg_sys::PopActiveSnapshot();
            pg_sys::CurrentMemoryContext = outer;
            result
        };

        // SAFETY: the snapshot is popped, and the subtransaction of `attempt` has ended.
        match catch(|| unsafe { guard(|| SPI_commit()) }) {
            Ok(()) => Ok(result),
            Err(caught) => {
                let work_failure = result.err();
                // A cancel is raised again even if `work` has failed too.
                let commit_failure = unless_cancel(caught);
                Err(work_failure.unwrap_or(commit_failure))
            }
        }
    }

    /// Rolls back, which releases the locks that outlast commits.
    pub fn abort(&self) {
        // SAFETY: no snapshot or subtransaction is open between two transactions.
        unsafe { guard(|| SPI_rollback()) }
    }
}
