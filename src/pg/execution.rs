//! A statement whose executor has started, and a way to stand between a node of it and its parent.

use std::cell::RefCell;

use foldhash::HashMap;
use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Oid, PlanState, QueryDesc, TupleTableSlot};

use super::boundary::{callback, guard};
use super::nodes::items;
use super::planning::Note;
use super::{ExecutorStart, HeldLock};

pub struct Execution {
    pub(super) query: *mut QueryDesc,
    /// It is one of sbp's own.
    pub is_own: bool,
}

impl Execution {
    /// # Safety
    /// Its executor has started and has not run, or else only its plan is looked at.
    pub(super) unsafe fn new(query: *mut QueryDesc, is_own: bool) -> Self {
        Self { query, is_own }
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &pg_sys::RangeTblEntry> {
        // SAFETY: the plan outlives this.
        unsafe { items::<pg_sys::RangeTblEntry>((*(*self.query).plannedstmt).rtable).map(|it| &*it) }
    }

    pub(super) fn is_of_interest(&self) -> bool {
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

/// Takes a statement off the list when its executor's state goes, which after an error is without its end.
struct Listed(*mut QueryDesc);

impl Drop for Listed {
    fn drop(&mut self) {
        HELD_LOCKS.with_borrow_mut(|all| all.retain(|it| it.0 != self.0));
    }
}

/// Has what a start has taken last as long as the executor, which has just started.
pub(super) unsafe fn keep(query: *mut QueryDesc, start: ExecutorStart) {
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
pub(super) fn release(query: *mut QueryDesc) {
    let own: Vec<_> = HELD_LOCKS.with_borrow_mut(|all| all.extract_if(.., |it| it.0 == query).collect());
    own.into_iter().for_each(|it| it.1.release());
}

/// Gets the next row of a node from under a wrapper.
#[derive(Clone, Copy)]
pub(super) struct Source {
    pub node: *mut PlanState,
    own: pg_sys::ExecProcNodeMtd,
    /// The wrapper that the node had before, or null.
    inner: *mut Wrapper,
}

impl Source {
    pub fn next(self) -> *mut TupleTableSlot {
        // SAFETY: this is the call that the node's parent would have made. A wrapper lives as long as its node.
        unsafe {
            match self.inner.as_mut() {
                Some(inner) => (inner.next)(inner.source),
                None => {
                    let own = self.own.expect("the node is initialized");
                    guard(|| own(self.node))
                }
            }
        }
    }
}

struct Wrapper {
    source: Source,
    next: Box<dyn FnMut(Source) -> *mut TupleTableSlot>,
}

thread_local! {
    static HELD_LOCKS: RefCell<Vec<(*mut QueryDesc, HeldLock)>> = const { RefCell::new(Vec::new()) };
    /// A node has no room for state of an extension's, so its outermost wrapper is looked up here.
    static WRAPPERS: RefCell<HashMap<*mut PlanState, *mut Wrapper>> = RefCell::default();
}

impl Drop for Wrapper {
    fn drop(&mut self) {
        WRAPPERS.with_borrow_mut(|all| all.remove(&self.source.node));
    }
}

/// Has a node's parent get its rows from `next`, which is dropped with the executor's state.
///
/// # Safety
/// The node has not run. The rows are as the parent expects them.
pub(super) unsafe fn wrap(node: *mut PlanState, next: impl FnMut(Source) -> *mut TupleTableSlot + 'static) {
    fn wrapped(node: *mut PlanState) -> *mut TupleTableSlot {
        let found = WRAPPERS.with_borrow(|all| all.get(&node).copied());
        // SAFETY: it lives as long as its node, and no node is called from within itself.
        let wrapper = unsafe { &mut *found.expect("the node is wrapped") };
        (wrapper.next)(wrapper.source)
    }
    unsafe {
        let inner = WRAPPERS.with_borrow(|all| all.get(&node).copied()).unwrap_or_default();
        let own = (*node).ExecProcNodeReal.replace(callback(wrapped));
        let wrapper = Wrapper { source: Source { node, own, inner }, next: Box::new(next) };
        let wrapper = PgMemoryContexts::For((*(*node).state).es_query_cxt).leak_and_drop_on_delete(wrapper);
        WRAPPERS.with_borrow_mut(|all| all.insert(node, wrapper));
    }
}
