//! The transactions of a procedure.

use pgrx::PgSqlErrorCode::ERRCODE_INVALID_TRANSACTION_TERMINATION;
use pgrx::pg_sys::{self, NodeTag};

use super::call::Call;
use crate::pg::runtime::boundary::guard;
use crate::pg::runtime::failure::Failure;
use crate::pg::runtime::transaction::{attempt, catch, unless_cancel};

// Declared again so that their errors reach `guard` whole.
unsafe extern "C-unwind" {
    fn SPI_commit();
    fn SPI_rollback();
}

/// A procedure that commits as it goes.
pub struct Procedure(());

impl Procedure {
    /// Runs its body, once the transaction of the CALL is committed.
    pub fn run(call: &Call, body: impl FnOnce(&Self)) {
        // SAFETY: the context is cast to the type that its tag names. After an error the abort ends the connection.
        unsafe {
            let context = (*call.info).context;
            if !pgrx::is_a(context, NodeTag::T_CallContext) || (*context.cast::<pg_sys::CallContext>()).atomic
            {
                let message = format!("{} cannot run inside a transaction block", call.function_name());
                Failure::new(ERRCODE_INVALID_TRANSACTION_TERMINATION, message)
                    .detail("It commits as it goes.")
                    .hint("Send the CALL as a statement of its own, with autocommit on and outside any function.")
                    .raise()
            }
            pg_sys::SPI_connect_ext(pg_sys::SPI_OPT_NONATOMIC as i32);
            guard(|| SPI_commit());
            body(&Self(()));
            pg_sys::SPI_finish();
        }
    }

    /// Runs `work` in a READ COMMITTED transaction of its own. If it fails nothing of it stays, but locks
    /// that outlast commits do. The outer error is that of a commit, after which those are gone too.
    pub fn transaction<T>(&self, work: impl FnOnce() -> T) -> Result<Result<T, Failure>, Failure> {
        // SAFETY: the last commit began a transaction that has no snapshot yet.
        unsafe {
            pg_sys::XactIsoLevel = pg_sys::XACT_READ_COMMITTED as i32;
            let outer = pg_sys::MemoryContextSwitchTo(pg_sys::CurTransactionContext);
            pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
            let result = attempt(work);
            pg_sys::PopActiveSnapshot();
            pg_sys::CurrentMemoryContext = outer;
            match catch(|| guard(|| SPI_commit())) {
                Ok(()) => Ok(result),
                Err(caught) => Err(result.err().unwrap_or(unless_cancel(caught))),
            }
        }
    }

    /// Releases the locks that outlast commits.
    pub fn abort(&self) {
        // SAFETY: no snapshot or subtransaction is open between two transactions.
        unsafe { guard(|| SPI_rollback()) }
    }
}
