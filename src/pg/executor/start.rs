//! A plan that has its snapshot, and whose executor is about to start.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, QueryDesc};

use crate::pg::planning::expiry;
use crate::pg::planning::notes::{Note, StoredNotes};
use crate::pg::planning::term::Term;
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::{memory, transaction};
use crate::pg::storage::internal_lock::HeldLock;
use crate::pg::values::nodes::copied;

/// A statement whose plan has notes, just before its executor starts.
pub struct ExecutorStart {
    query: *mut QueryDesc,
    flags: i32,
    /// The memory context of the plan that [`Self::plan_again`] has made, or null.
    pub(in crate::pg) new_plan_context: pg_sys::MemoryContext,
    /// The locks to release when the executor ends.
    pub locks: Vec<HeldLock>,
}

impl ExecutorStart {
    /// Runs `work` under the statement's snapshot, if its plan has notes.
    ///
    /// # Safety
    /// The statement's executor has not started.
    pub(in crate::pg) unsafe fn with(query: *mut QueryDesc, flags: i32, work: fn(&mut Self)) -> Option<Self> {
        unsafe { StoredNotes::in_plan((*query).plannedstmt) }?;
        let mut start = Self { query, flags, new_plan_context: null_mut(), locks: Vec::new() };

        unsafe {
            let first_snapshot = (*query).snapshot;
            let was_active = pg_sys::ActiveSnapshotSet() && pg_sys::GetActiveSnapshot() == first_snapshot;
            pg_sys::PushActiveSnapshot(first_snapshot);
            memory::in_scratch(|| work(&mut start));
            pg_sys::PopActiveSnapshot();

            // If the statement's snapshot was the active one, a renewed one must be so too.
            if was_active && (*query).snapshot != first_snapshot {
                pg_sys::PopActiveSnapshot();
                pg_sys::PushActiveSnapshot((*query).snapshot);
            }
        }
        Some(start)
    }

    /// The facts that the plan rests on.
    pub fn notes(&self) -> Vec<Note> {
        // SAFETY: the plan outlives `self`.
        unsafe { Note::all_in((*self.query).plannedstmt) }
    }

    /// Whether the statement is to run, and not only to be explained.
    pub fn runs(&self) -> bool {
        self.flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32 == 0
    }

    /// The value of a term that [is fixed](Term::is_fixed), as a constant.
    pub fn evaluated(&self, term: Term) -> Term {
        if term.is_constant() {
            return term;
        }
        // SAFETY: a copy of the term is evaluated, with the statement's parameters.
        unsafe { Term::new(copied(term.node)).evaluated((*self.query).params) }
    }

    /// In READ COMMITTED, gives the statement a snapshot of this moment. It sees the same writes of its own
    /// transaction as before.
    pub fn renew_snapshot(&mut self) {
        assert!(!transaction::keeps_its_snapshot());
        // SAFETY: nothing has been read with the old snapshot, which the caller has registered and made active.
        unsafe {
            let old = (*self.query).snapshot;
            pg_sys::PopActiveSnapshot();
            pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
            (*pg_sys::GetActiveSnapshot()).curcid = (*old).curcid;
            (*self.query).snapshot = pg_sys::RegisterSnapshot(pg_sys::GetActiveSnapshot());
            pg_sys::UnregisterSnapshot(old);
        }
    }

    /// Gives this execution a plan that is made under its own snapshot. If the old plan is cached, the next
    /// execution's is made afresh too.
    pub fn plan_again(&mut self) {
        // SAFETY: the statement and its plan outlive `self`.
        let query = unsafe { &mut *self.query };
        let stored = unsafe { StoredNotes::in_plan(query.plannedstmt) }.expect("it has notes");
        let mut options = stored.cursor_options;
        if self.flags & pg_sys::EXEC_FLAG_BACKWARD as i32 != 0 {
            options |= pg_sys::CURSOR_OPT_SCROLL as i32;
        }

        // SAFETY: the stored query has the same result as before, and its relations are locked.
        unsafe {
            expiry::expire(&*query.plannedstmt);
            self.new_plan_context = memory::new_context(pg_sys::GetMemoryChunkContext(self.query.cast()));
            query.plannedstmt = memory::within(self.new_plan_context, || {
                server!(pg_plan_query(copied(stored.query), query.sourceText, options, query.params))
            });
        }
    }
}
