//! A plan that has its snapshot, and whose executor is about to start.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, QueryDesc};

use crate::pg::planning::conditions::Term;
use crate::pg::planning::notes::{self, Note};
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::{memory, transaction};
use crate::pg::storage::internal_lock::HeldLock;
use crate::pg::values::nodes::copied;

pub struct ExecutorStart {
    query: *mut QueryDesc,
    flags: i32,
    /// That of a plan which was made again.
    pub(in crate::pg) context: pg_sys::MemoryContext,
    /// They are released when the executor ends.
    pub locks: Vec<HeldLock>,
}

impl ExecutorStart {
    /// Runs `work` under the statement's snapshot, if its plan has notes.
    ///
    /// # Safety
    /// Its executor has not started.
    pub(in crate::pg) unsafe fn with(query: *mut QueryDesc, flags: i32, work: fn(&mut Self)) -> Option<Self> {
        unsafe {
            notes::entry_of((*query).plannedstmt)?;
            let (mut start, first) =
                (Self { query, flags, context: null_mut(), locks: Vec::new() }, (*query).snapshot);
            let was_active = pg_sys::ActiveSnapshotSet() && pg_sys::GetActiveSnapshot() == first;
            pg_sys::PushActiveSnapshot(first);
            memory::in_scratch(|| work(&mut start));
            pg_sys::PopActiveSnapshot();
            if was_active && (*query).snapshot != first {
                pg_sys::PopActiveSnapshot();
                pg_sys::PushActiveSnapshot((*query).snapshot);
            }
            Some(start)
        }
    }

    pub fn notes(&self) -> Vec<Note> {
        // SAFETY: the plan outlives this.
        unsafe { Note::all_in((*self.query).plannedstmt) }
    }

    /// Whether it is to run, and not only to be explained.
    pub fn runs(&self) -> bool {
        self.flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32 == 0
    }

    /// One that [is fixed](Term::is_fixed), as a constant.
    pub fn evaluated(&self, term: Term) -> Term {
        // SAFETY: it is evaluated as a copy, with the statement's parameters.
        unsafe {
            if term.is_constant() { term } else { Term(copied(term.0)).evaluated((*self.query).params) }
        }
    }

    /// In READ COMMITTED, has the statement start now instead. It sees the same writes of its own transaction.
    pub fn renew_snapshot(&mut self) {
        assert!(!transaction::keeps_its_snapshot());
        // SAFETY: nothing has been read with the old one, which the caller has registered and made active.
        unsafe {
            let old = (*self.query).snapshot;
            pg_sys::PopActiveSnapshot();
            pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
            (*pg_sys::GetActiveSnapshot()).curcid = (*old).curcid;
            (*self.query).snapshot = pg_sys::RegisterSnapshot(pg_sys::GetActiveSnapshot());
            pg_sys::UnregisterSnapshot(old);
        }
    }

    /// Gives this execution a plan that is made under its own snapshot. If the old one is cached, the next is made
    /// afresh too.
    pub fn plan_again(&mut self) {
        // SAFETY: the query has the same result as before, and its relations are locked.
        unsafe {
            let query = &mut *self.query;
            let entry = notes::entry_of(query.plannedstmt).expect("it has notes");
            let must_scroll = self.flags & pg_sys::EXEC_FLAG_BACKWARD as i32 != 0;
            let options =
                entry.joinmergedcols | if must_scroll { pg_sys::CURSOR_OPT_SCROLL as i32 } else { 0 };
            if (*pg_sys::GetMemoryChunkContext(query.plannedstmt.cast())).parent == pg_sys::CacheMemoryContext
            {
                pg_sys::ResetPlanCache();
            }
            self.context = memory::new_context(pg_sys::GetMemoryChunkContext(self.query.cast()));
            let plan =
                || server!(pg_plan_query(copied(entry.subquery), query.sourceText, options, query.params));
            query.plannedstmt = memory::within(self.context, plan);
        }
    }
}
