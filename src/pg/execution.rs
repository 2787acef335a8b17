//! A statement whose executor has started, and a way to stand between a node of it and its parent.

use std::cell::RefCell;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{PlanState, QueryDesc, TupleTableSlot};

use super::boundary::{enter, guard};

pub struct Execution(pub(super) *mut QueryDesc);

impl Execution {
    /// # Safety
    /// Its executor has started, and has not run.
    pub(super) unsafe fn new(query: *mut QueryDesc) -> Self {
        Self(query)
    }
}

/// Gets the next row of the node itself.
#[derive(Clone, Copy)]
pub(super) struct Source {
    pub node: *mut PlanState,
    own: unsafe extern "C-unwind" fn(*mut PlanState) -> *mut TupleTableSlot,
}

impl Source {
    pub fn next(self) -> *mut TupleTableSlot {
        // SAFETY: this is the call that the node's parent would have made.
        unsafe { guard(|| (self.own)(self.node)) }
    }
}

struct Wrapper {
    source: Source,
    next: Box<dyn FnMut(Source) -> *mut TupleTableSlot>,
}

thread_local! {
    /// A node has no room for state of an extension's, so it is looked up here.
    static WRAPPERS: RefCell<Vec<(*mut PlanState, *mut Wrapper)>> = const { RefCell::new(Vec::new()) };
}

impl Drop for Wrapper {
    fn drop(&mut self) {
        WRAPPERS.with_borrow_mut(|all| all.retain(|it| it.0 != self.source.node));
    }
}

/// Has a node's parent get its rows from `next`, which is dropped with the executor's state.
///
/// # Safety
/// The node has not run, and is wrapped only once. The rows are as the parent expects them.
pub(super) unsafe fn wrap(node: *mut PlanState, next: impl FnMut(Source) -> *mut TupleTableSlot + 'static) {
    unsafe extern "C-unwind" fn wrapped(node: *mut PlanState) -> *mut TupleTableSlot {
        enter(|| {
            let found = WRAPPERS.with_borrow(|all| all.iter().rfind(|it| it.0 == node).map(|it| it.1));
            // SAFETY: it lives as long as its node, and no node is called from within itself.
            let wrapper = unsafe { &mut *found.expect("the node is wrapped") };
            (wrapper.next)(wrapper.source)
        })
    }
    unsafe {
        let own = (*node).ExecProcNodeReal.replace(wrapped).expect("the node is initialized");
        let wrapper = Wrapper { source: Source { node, own }, next: Box::new(next) };
        let wrapper = PgMemoryContexts::For((*(*node).state).es_query_cxt).leak_and_drop_on_delete(wrapper);
        WRAPPERS.with_borrow_mut(|all| all.push((node, wrapper)));
    }
}
