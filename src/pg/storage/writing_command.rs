//! The transaction and the command that a row is written by.

use pgrx::pg_sys;

/// The command that wrote a row. What is written beside the row at the same moment is seen by the same snapshots.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct WritingCommand {
    transaction: pg_sys::TransactionId,
    pub(in crate::pg) command: pg_sys::CommandId,
}

impl WritingCommand {
    pub(in crate::pg) fn of(command: pg_sys::CommandId) -> Self {
        // SAFETY: this is in a transaction that may write.
        Self { transaction: unsafe { pg_sys::GetCurrentTransactionId() }, command }
    }

    /// That of a command which would start now.
    pub fn next() -> Self {
        // SAFETY: both check that this is not in parallel mode.
        Self::of(unsafe {
            pg_sys::CommandCounterIncrement();
            pg_sys::GetCurrentCommandId(true)
        })
    }

    /// That of the statement which is running.
    pub fn of_caller() -> Self {
        // SAFETY: a statement that writes has an active snapshot.
        Self::of(unsafe { (*pg_sys::GetActiveSnapshot()).curcid })
    }

    /// Whether it is of this transaction, and was not rolled back.
    pub fn is_current(self) -> bool {
        // SAFETY: reads this backend's own state.
        unsafe { pg_sys::TransactionIdIsCurrentTransactionId(self.transaction) }
    }
}
