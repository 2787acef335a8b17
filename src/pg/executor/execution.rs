//! A statement whose executor has started, and the locks that it holds until the executor ends.

use std::cell::RefCell;

use foldhash::HashSet;
use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, PlanState, QueryDesc, RangeTblEntry};

use super::start::ExecutorStart;
use crate::pg::planning::notes;
use crate::pg::storage::internal_lock::HeldLock;
use crate::pg::values::nodes::items;
use crate::pg::values::walk::{self, Step};

/// A statement whose executor has started and has not run.
pub struct Execution {
    pub(in crate::pg) query: *mut QueryDesc,
}

impl Execution {
    /// # Safety
    /// The statement's executor has not run. Until it has started, only the plan is looked at.
    pub(in crate::pg) unsafe fn new(query: *mut QueryDesc) -> Self {
        Self { query }
    }

    /// The entries of the plan's range table.
    pub(in crate::pg) fn entries(&self) -> impl Iterator<Item = &RangeTblEntry> {
        // SAFETY: the plan outlives `self`.
        unsafe { items::<RangeTblEntry>((*(*self.query).plannedstmt).rtable).map(|entry| &*entry) }
    }

    /// Every node of the plan, once.
    pub(in crate::pg) fn nodes(&self) -> Vec<*mut PlanState> {
        let mut seen = HashSet::default();
        let mut nodes = Vec::new();
        let visit = |node| {
            if !seen.insert(node) {
                return Step::Skip;
            }
            nodes.push(node);
            Step::Descend
        };
        // SAFETY: the executor has started.
        unsafe { walk::plan((*self.query).planstate, visit) };
        nodes
    }

    /// Whether the plan has a partitioned table, a foreign table or notes.
    #[inline]
    pub(in crate::pg) fn is_of_interest(&self) -> bool {
        self.entries().any(|entry| {
            matches!(entry.relkind as u8, pg_sys::RELKIND_PARTITIONED_TABLE | pg_sys::RELKIND_FOREIGN_TABLE)
                || notes::is_entry_for_notes(entry)
        })
    }

    /// Whether the statement changes or locks any rows.
    #[inline]
    pub fn writes(&self) -> bool {
        // SAFETY: the plan outlives `self`.
        let plan = unsafe { &*(*self.query).plannedstmt };
        !plan.resultRelations.is_null() || !plan.rowMarks.is_null()
    }

    /// Whether the statement changes the rows of a partition.
    #[inline]
    pub(in crate::pg) fn writes_to_partition(&self) -> bool {
        // SAFETY: the executor has started, and keeps the relations of this list open until it ends.
        unsafe {
            let mut written =
                items::<pg_sys::ResultRelInfo>((*(*self.query).estate).es_opened_result_relations);
            written.any(|table| (*(*(*table).ri_RelationDesc).rd_rel).relispartition)
        }
    }

    /// Whether this process is a parallel worker.
    pub fn is_in_worker(&self) -> bool {
        // SAFETY: only a variable of this process is read.
        unsafe { pg_sys::ParallelWorkerNumber >= 0 }
    }
}

/// A lock that is held until a statement's executor ends.
struct StatementLock {
    query: *mut QueryDesc,
    lock: HeldLock,
}

thread_local! {
    static HELD_LOCKS: RefCell<Vec<StatementLock>> = const { RefCell::new(Vec::new()) };
}

/// Takes a statement's locks off the list when its executor's state is freed. After an error, that happens without
/// any call of `ExecutorEnd`.
struct ForgetLocks {
    query: *mut QueryDesc,
}

impl Drop for ForgetLocks {
    fn drop(&mut self) {
        HELD_LOCKS.with_borrow_mut(|locks| locks.retain(|held| held.query != self.query));
    }
}

/// Makes the plan and the locks of `start` last as long as the statement's executor.
///
/// # Safety
/// The executor has just started.
pub(in crate::pg) unsafe fn keep(query: *mut QueryDesc, start: ExecutorStart) {
    let executor_context = unsafe { (*(*query).estate).es_query_cxt };
    if !start.new_plan_context.is_null() {
        unsafe { pg_sys::MemoryContextSetParent(start.new_plan_context, executor_context) };
    }
    if !start.locks.is_empty() {
        PgMemoryContexts::For(executor_context).leak_and_drop_on_delete(ForgetLocks { query });
        let taken = start.locks.into_iter().map(|lock| StatementLock { query, lock });
        HELD_LOCKS.with_borrow_mut(|locks| locks.extend(taken));
    }
}

/// Releases the locks of a statement whose executor is about to end.
pub(in crate::pg) fn release(query: *mut QueryDesc) {
    while let Some(held) = HELD_LOCKS.with_borrow_mut(|locks| {
        let position = locks.iter().position(|held| held.query == query)?;
        Some(locks.swap_remove(position))
    }) {
        held.lock.release();
    }
}
