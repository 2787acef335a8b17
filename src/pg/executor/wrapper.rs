//! Stands between a node of a running plan and its parent.

use std::cell::RefCell;

use foldhash::HashMap;
use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, PlanState, TupleTableSlot};

use crate::pg::runtime::boundary::{callback, guard};

/// Gets the next row of a node from under a wrapper.
#[derive(Clone, Copy)]
pub(in crate::pg) struct Source {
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
pub(in crate::pg) unsafe fn wrap(
    node: *mut PlanState,
    next: impl FnMut(Source) -> *mut TupleTableSlot + 'static,
) {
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
