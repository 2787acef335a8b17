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
    /// The function that gave the node's rows before it got this wrapper.
    exec_proc_node: pg_sys::ExecProcNodeMtd,
    /// The wrapper that the node had before, or null.
    inner: *mut Wrapper,
}

impl Source {
    pub fn next(self) -> *mut TupleTableSlot {
        // SAFETY: a wrapper lives as long as its node.
        if let Some(inner) = unsafe { self.inner.as_mut() } {
            return (inner.next)(inner.source);
        }
        let exec_proc_node = self.exec_proc_node.expect("the node is initialized");
        // SAFETY: this is the call that the node's parent would have made.
        unsafe { guard(|| exec_proc_node(self.node)) }
    }
}

struct Wrapper {
    source: Source,
    /// Gives the parent its next row.
    next: Box<dyn FnMut(Source) -> *mut TupleTableSlot>,
}

thread_local! {
    /// The outermost wrapper of each wrapped node. A node itself has no room for an extension's state.
    static WRAPPERS: RefCell<HashMap<*mut PlanState, *mut Wrapper>> = RefCell::default();
}

impl Drop for Wrapper {
    fn drop(&mut self) {
        WRAPPERS.with_borrow_mut(|wrappers| wrappers.remove(&self.source.node));
    }
}

/// Has a node's parent get its rows from `next`, which is dropped with the executor's state.
///
/// # Safety
/// The node has not run. The rows that `next` gives are as the parent expects them.
pub(in crate::pg) unsafe fn wrap(
    node: *mut PlanState,
    next: impl FnMut(Source) -> *mut TupleTableSlot + 'static,
) {
    let inner = outermost_wrapper(node).unwrap_or_default();
    let exec_proc_node = unsafe { (*node).ExecProcNodeReal.replace(callback(exec_wrapped_node)) };
    let wrapper = Wrapper { source: Source { node, exec_proc_node, inner }, next: Box::new(next) };

    let executor_context = unsafe { (*(*node).state).es_query_cxt };
    let wrapper = PgMemoryContexts::For(executor_context).leak_and_drop_on_delete(wrapper);
    WRAPPERS.with_borrow_mut(|wrappers| wrappers.insert(node, wrapper));
}

/// What the executor calls for the next row of a wrapped node.
fn exec_wrapped_node(node: *mut PlanState) -> *mut TupleTableSlot {
    let wrapper = outermost_wrapper(node).expect("the node is wrapped");
    // SAFETY: a wrapper lives as long as its node, and no node is called from within itself.
    let wrapper = unsafe { &mut *wrapper };
    (wrapper.next)(wrapper.source)
}

#[inline]
fn outermost_wrapper(node: *mut PlanState) -> Option<*mut Wrapper> {
    WRAPPERS.with_borrow(|wrappers| wrappers.get(&node).copied())
}
