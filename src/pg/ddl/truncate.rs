//! A TRUNCATE that has yet to run, and to which tables may be added.

use pgrx::pg_sys::{self, DropBehavior, Oid};

use crate::pg::values::nodes::{items, range_var, relation_named};

pub struct Truncate(*mut pg_sys::TruncateStmt);

impl Truncate {
    /// # Safety
    /// The command outlives the result, and may be changed.
    pub(in crate::pg) unsafe fn new(command: *mut pg_sys::TruncateStmt) -> Self {
        Self(command)
    }

    pub fn tables(&self) -> Vec<Oid> {
        // SAFETY: the list is of RangeVar.
        unsafe { items((*self.0).relations).filter_map(|name| relation_named(name)).collect() }
    }

    pub fn cascades(&self) -> bool {
        // SAFETY: reads a field.
        unsafe { (*self.0).behavior == DropBehavior::DROP_CASCADE }
    }

    pub fn add(&mut self, table: Oid) {
        // SAFETY: the list is of RangeVar.
        unsafe { (*self.0).relations = pg_sys::lappend((*self.0).relations, range_var(table).cast()) }
    }
}
