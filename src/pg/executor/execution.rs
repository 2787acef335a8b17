//! A statement whose executor has started, and the locks that it holds until that ends.

use std::cell::RefCell;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Oid, QueryDesc};

use super::start::ExecutorStart;
use crate::pg::planning::notes::Note;
use crate::pg::storage::internal_lock::HeldLock;
use crate::pg::values::nodes::items;

pub struct Execution {
    pub(in crate::pg) query: *mut QueryDesc,
    /// It is one of sbp's own.
    pub is_own: bool,
}

impl Execution {
    /// # Safety
    /// Its executor has started and has not run, or else only its plan is looked at.
    pub(in crate::pg) unsafe fn new(query: *mut QueryDesc, is_own: bool) -> Self {
        Self { query, is_own }
    }

    pub(in crate::pg) fn entries(&self) -> impl Iterator<Item = &pg_sys::RangeTblEntry> {
        // SAFETY: the plan outlives this.
        unsafe { items::<pg_sys::RangeTblEntry>((*(*self.query).plannedstmt).rtable).map(|it| &*it) }
    }

    pub(in crate::pg) fn is_of_interest(&self) -> bool {
        self.entries().any(|it| {
            b"pf".contains(&(it.relkind as u8))
                || (it.rtekind == pg_sys::RTEKind::RTE_RESULT && !it.subquery.is_null())
        })
    }

    pub fn partitioned_tables(&self) -> impl Iterator<Item = Oid> {
        self.entries()
            .filter(|it| it.rtekind == pg_sys::RTEKind::RTE_RELATION && it.relkind as u8 == b'p')
            .map(|it| it.relid)
    }

    /// Whether it changes or locks any rows.
    pub fn writes(&self) -> bool {
        // SAFETY: the plan outlives this.
        let plan = unsafe { &*(*self.query).plannedstmt };
        !plan.resultRelations.is_null() || !plan.rowMarks.is_null()
    }

    /// Whether what each of its nodes does is counted, as for EXPLAIN ANALYZE.
    pub fn is_measured(&self) -> bool {
        // SAFETY: reads a field.
        unsafe { (*self.query).instrument_options != 0 }
    }

    pub fn is_in_worker(&self) -> bool {
        // SAFETY: reads a variable.
        unsafe { pg_sys::ParallelWorkerNumber >= 0 }
    }

    pub fn notes(&self) -> Vec<Note> {
        // SAFETY: the plan outlives this.
        unsafe { Note::all_in((*self.query).plannedstmt) }
    }
}

thread_local! {
    static HELD_LOCKS: RefCell<Vec<(*mut QueryDesc, HeldLock)>> = const { RefCell::new(Vec::new()) };
}

/// Takes a statement off the list when its executor's state goes, which after an error is without its end.
struct Listed(*mut QueryDesc);

impl Drop for Listed {
    fn drop(&mut self) {
        HELD_LOCKS.with_borrow_mut(|all| all.retain(|it| it.0 != self.0));
    }
}

/// Has what a start has taken last as long as the executor, which has just started.
pub(in crate::pg) unsafe fn keep(query: *mut QueryDesc, start: ExecutorStart) {
    unsafe {
        let context = (*(*query).estate).es_query_cxt;
        if !start.context.is_null() {
            pg_sys::MemoryContextSetParent(start.context, context);
        }
        if !start.locks.is_empty() {
            PgMemoryContexts::For(context).leak_and_drop_on_delete(Listed(query));
            HELD_LOCKS.with_borrow_mut(|all| all.extend(start.locks.into_iter().map(|it| (query, it))));
        }
    }
}

/// For an executor that ends.
pub(in crate::pg) fn release(query: *mut QueryDesc) {
    let own: Vec<_> = HELD_LOCKS.with_borrow_mut(|all| all.extract_if(.., |it| it.0 == query).collect());
    own.into_iter().for_each(|it| it.1.release());
}
