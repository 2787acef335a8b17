//! A TRUNCATE that has yet to run, and to which tables may be added.

use pgrx::pg_sys::{self, DropBehavior, Oid};

use crate::pg::values::nodes::{cast, client_command, items, range_var, relation_named};

/// The parse tree of a TRUNCATE.
pub struct Truncate {
    statement: *mut pg_sys::TruncateStmt,
}

impl Truncate {
    /// # Safety
    /// The statement outlives the result, and may be changed.
    pub(in crate::pg) unsafe fn new(statement: *mut pg_sys::TruncateStmt) -> Self {
        Self { statement }
    }

    /// The client's own statement, if that is a TRUNCATE. It is running, and is only to be looked at.
    pub fn of_client() -> Option<Self> {
        // SAFETY: the node is cast to the type that its tag names.
        Some(Self { statement: unsafe { cast(client_command(), pg_sys::NodeTag::T_TruncateStmt) }? })
    }

    pub fn restarts_identity(&self) -> bool {
        // SAFETY: the statement outlives `self`.
        unsafe { (*self.statement).restart_seqs }
    }

    /// The tables that the statement names, and that exist.
    pub fn tables(&self) -> Vec<Oid> {
        // SAFETY: the list is of RangeVar.
        unsafe { items((*self.statement).relations).filter_map(|name| relation_named(name)).collect() }
    }

    pub fn cascades(&self) -> bool {
        // SAFETY: the statement outlives `self`.
        unsafe { (*self.statement).behavior == DropBehavior::DROP_CASCADE }
    }

    /// Has the statement truncate this table too.
    pub fn add(&mut self, table: Oid) {
        // SAFETY: the list is of RangeVar.
        unsafe {
            (*self.statement).relations =
                pg_sys::lappend((*self.statement).relations, range_var(table).cast());
        }
    }
}
