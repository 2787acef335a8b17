//! The transaction and the command that a row is written by.

use pgrx::pg_sys;

/// The command that wrote a row. What is written beside the row at the same moment is seen by the same snapshots.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct WritingCommand {
    transaction: pg_sys::TransactionId,
    pub(in crate::pg) id: pg_sys::CommandId,
}

impl WritingCommand {
    /// A command of the current transaction.
    pub(in crate::pg) fn of(id: pg_sys::CommandId) -> Self {
        // SAFETY: every caller is in a transaction that may write.
        Self { transaction: unsafe { pg_sys::GetCurrentTransactionId() }, id }
    }

    /// Starts a new command, which sees all that this transaction has written so far.
    pub fn next() -> Self {
        // SAFETY: only a backend that may write calls this, and so no parallel worker does.
        Self::of(unsafe {
            pg_sys::CommandCounterIncrement();
            pg_sys::GetCurrentCommandId(true)
        })
    }

    /// The current command, for the reader of a query that is not to see what that reader writes.
    pub fn within_query() -> Self {
        // SAFETY: only a backend that may write calls this, and so no parallel worker does.
        Self::of(unsafe { pg_sys::GetCurrentCommandId(true) })
    }

    /// The command of the statement that is running.
    pub fn of_caller() -> Self {
        // SAFETY: a statement that writes has an active snapshot.
        Self::of(unsafe { (*pg_sys::GetActiveSnapshot()).curcid })
    }

    /// The id of the transaction or subtransaction, which the rows that it writes have as their `xmin`.
    pub fn transaction_id(self) -> u32 {
        self.transaction.into()
    }

    /// Whether the command belongs to this transaction, and was not rolled back.
    pub fn is_current(self) -> bool {
        // SAFETY: the function reads only this backend's own state.
        unsafe { pg_sys::TransactionIdIsCurrentTransactionId(self.transaction) }
    }
}

/// A transaction or a subtransaction of this session that has written something.
#[derive(Clone, Copy)]
pub struct Subtransaction(pg_sys::TransactionId);

impl Subtransaction {
    pub fn current() -> Self {
        // SAFETY: every caller is in a transaction that may write.
        Self(unsafe { pg_sys::GetCurrentTransactionId() })
    }

    /// Whether its work is part of the running transaction, and was not rolled back.
    pub fn is_live(self) -> bool {
        // SAFETY: the function reads only this backend's own state.
        unsafe { pg_sys::TransactionIdIsCurrentTransactionId(self.0) }
    }
}
