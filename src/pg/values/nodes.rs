//! The server's lists and parse trees.

use std::ffi::{CString, c_void};

use pgrx::pg_sys::{self, Datum, List, Node, NodeTag, Oid};

use crate::pg::runtime::boundary::{guard, server};

/// The items of a list, in order.
///
/// # Safety
/// `list` is a list of pointers to `T`, or null, and lives while it is read.
pub(in crate::pg) unsafe fn items<T>(list: *mut List) -> impl Iterator<Item = *mut T> {
    let count = unsafe { list.as_ref() }.map_or(0, |list| list.length as usize);
    (0..count).map(move |at| unsafe { (*(*list).elements.add(at)).ptr_value.cast() })
}

/// A new list of these items, in the current context.
pub(in crate::pg) fn list_of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    let mut list = std::ptr::null_mut();
    for item in items {
        // SAFETY: the list is empty, or was made by this loop.
        list = unsafe { pg_sys::lappend(list, item.cast::<c_void>()) };
    }
    list
}

/// A node that is all zeroes but for its tag, in the current context.
///
/// # Safety
/// `T` is the type that the tag names.
pub(in crate::pg) unsafe fn make<'a, T>(tag: NodeTag) -> &'a mut T {
    unsafe {
        let node = pg_sys::palloc0(size_of::<T>());
        (*node.cast::<Node>()).type_ = tag;
        &mut *node.cast()
    }
}

/// The node, if it has this tag.
///
/// # Safety
/// `node` is a node or null, and `T` is the type that the tag names.
pub(in crate::pg) unsafe fn cast<'a, T>(node: *mut Node, tag: NodeTag) -> Option<&'a mut T> {
    unsafe { if pgrx::is_a(node, tag) { Some(&mut *node.cast()) } else { None } }
}

/// A deep copy of a node, in the current context.
///
/// # Safety
/// `node` is a node or null.
pub(in crate::pg) unsafe fn copied<T>(node: *mut T) -> *mut T {
    unsafe { pg_sys::copyObjectImpl(node.cast()).cast() }
}

/// The value of an expression, unless it is NULL.
///
/// # Safety
/// The context has the tuples that the expression reads.
pub(in crate::pg) unsafe fn evaluate(
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
) -> Option<Datum> {
    let mut is_null = false;
    let datum = unsafe {
        let function = (*state).evalfunc.expect("it is prepared");
        guard(|| function(state, context, &mut is_null))
    };
    if is_null { None } else { Some(datum) }
}

/// A relation's name with its schema, as a parse tree holds it.
pub(in crate::pg) fn range_var(relation: Oid) -> *mut pg_sys::RangeVar {
    // SAFETY: these are catalog lookups.
    unsafe {
        let schema = pg_sys::get_namespace_name(pg_sys::get_rel_namespace(relation));
        pg_sys::makeRangeVar(schema, pg_sys::get_rel_name(relation), -1)
    }
}

/// The relation that a name stands for now. No lock is taken.
///
/// # Safety
/// `name` is a RangeVar or null.
pub(in crate::pg) unsafe fn relation_named(name: *mut pg_sys::RangeVar) -> Option<Oid> {
    if name.is_null() {
        return None;
    }
    let no_lock = pg_sys::NoLock as i32;
    let missing_ok = pg_sys::RVROption::RVR_MISSING_OK;
    let relation = unsafe {
        server!(RangeVarGetRelidExtended(name.cast_const(), no_lock, missing_ok, None, std::ptr::null_mut()))
    };
    if relation == Oid::INVALID { None } else { Some(relation) }
}

/// Copies bytes to a C string in the current context.
pub(in crate::pg) fn string(bytes: &[u8]) -> *mut std::ffi::c_char {
    let text = CString::new(bytes).expect("catalog text holds no NUL");
    // SAFETY: the call copies a C string.
    unsafe { pg_sys::pstrdup(text.as_ptr()) }
}

/// The client's own statement that is running, if that is a utility command, and otherwise null.
pub(in crate::pg) fn client_command() -> *mut Node {
    // SAFETY: the active portal has its list of plans until it has run.
    unsafe {
        let plan = pg_sys::ActivePortal
            .as_ref()
            .and_then(|portal| items::<pg_sys::PlannedStmt>(portal.stmts).next());
        plan.map_or(std::ptr::null_mut(), |plan| (*plan).utilityStmt)
    }
}
