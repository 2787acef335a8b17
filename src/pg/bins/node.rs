//! What both kinds of node need of the server's interface for custom scans.

use std::ptr::from_mut;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, CustomExecMethods, CustomPath, CustomScanState, NodeTag, Path, TupleTableSlot};

use crate::pg::values::nodes::make;

/// A running node: the server's state, and then sbp's.
#[repr(C)]
struct Running<State> {
    base: CustomScanState,
    state: *mut State,
}

/// Makes a node that has no state of sbp's yet, in the current context.
pub(super) fn create<State>(methods: *const CustomExecMethods) -> *mut pg_sys::Node {
    // SAFETY: the node begins with the type that its tag names.
    let node = unsafe { make::<Running<State>>(NodeTag::T_CustomScanState) };
    node.base.methods = methods;
    from_mut(node).cast()
}

/// Gives a node its state, which is dropped with the executor's. By then an abort may have closed what it has opened.
///
/// # Safety
/// [`create`] has made the node for this type of state.
pub(super) unsafe fn set_state<State>(node: *mut CustomScanState, state: State) {
    unsafe {
        let executor_context = (*(*node).ss.ps.state).es_query_cxt;
        (*node.cast::<Running<State>>()).state =
            PgMemoryContexts::For(executor_context).leak_and_drop_on_delete(state);
    }
}

/// # Safety
/// The node has a state of this type. No node is called from within itself.
pub(super) unsafe fn state<'a, State>(node: *mut CustomScanState) -> &'a mut State {
    unsafe { &mut *(*node.cast::<Running<State>>()).state }
}

/// Makes a table of methods last as long as the process. It is a number, so that a static can hold it.
pub(super) fn lasting<Methods>(methods: Methods) -> usize {
    Box::into_raw(Box::new(methods)) as usize
}

/// A custom path that gives the rows of another, in the same order and at the same costs.
///
/// # Safety
/// The path is one of a relation that is being planned.
pub(super) unsafe fn path_like<'a>(path: *mut Path, methods: usize) -> &'a mut CustomPath {
    unsafe {
        let custom = make::<CustomPath>(NodeTag::T_CustomPath);
        custom.path = Path { type_: NodeTag::T_CustomPath, pathtype: NodeTag::T_CustomScan, ..*path };
        custom.flags = pg_sys::CUSTOMPATH_SUPPORT_PROJECTION;
        custom.methods = methods as *const _;
        custom
    }
}

/// Whether a slot that a node has returned holds a row.
///
/// # Safety
/// The pointer is to a slot, or null.
pub(super) unsafe fn holds_row(slot: *mut TupleTableSlot) -> bool {
    unsafe { slot.as_ref() }.is_some_and(|slot| u32::from(slot.tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0)
}
