//! The server's lists and parse trees.

use std::ffi::{CString, c_void};

use pgrx::pg_sys::{self, Datum, List, Node, NodeTag, Oid};

use crate::pg::runtime::boundary::{guard, server};

/// # Safety
/// It is a list of pointers to `T`, or null, and lives while it is read.
pub(in crate::pg) unsafe fn items<T>(list: *mut List) -> impl Iterator<Item = *mut T> {
    let count = unsafe { list.as_ref() }.map_or(0, |list| list.length as usize);
    (0..count).map(move |at| unsafe { (*(*list).elements.add(at)).ptr_value.cast() })
}

pub(in crate::pg) fn list_of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: appends to a list that it made, in the current context.
    items
        .into_iter()
        .fold(std::ptr::null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast::<c_void>()) })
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
/// It is a node or null, and `T` is the type that the tag names.
pub(in crate::pg) unsafe fn cast<'a, T>(node: *mut Node, tag: NodeTag) -> Option<&'a mut T> {
    unsafe { pgrx::is_a(node, tag).then(|| &mut *node.cast()) }
}

/// A deep copy in the current context.
///
/// # Safety
/// It is a node or null.
pub(in crate::pg) unsafe fn copied<T>(node: *mut T) -> *mut T {
    unsafe { pg_sys::copyObjectImpl(node.cast()).cast() }
}

/// The value of an expression, unless it is NULL.
///
/// # Safety
/// The context has the tuples that it reads.
pub(in crate::pg) unsafe fn evaluate(
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
) -> Option<Datum> {
    let mut is_null = false;
    unsafe {
        let function = (*state).evalfunc.expect("it is prepared");
        Some(guard(|| function(state, context, &mut is_null))).filter(|_| !is_null)
    }
}

pub(in crate::pg) fn range_var(relation: Oid) -> *mut pg_sys::RangeVar {
    // SAFETY: catalog lookups.
    unsafe {
        let schema = pg_sys::get_namespace_name(pg_sys::get_rel_namespace(relation));
        pg_sys::makeRangeVar(schema, pg_sys::get_rel_name(relation), -1)
    }
}

/// The relation that a name stands for now. It takes no lock.
///
/// # Safety
/// It is a RangeVar or null.
pub(in crate::pg) unsafe fn relation_named(name: *mut pg_sys::RangeVar) -> Option<Oid> {
    let (missing_ok, no_lock) = (pg_sys::RVROption::RVR_MISSING_OK, pg_sys::NoLock as i32);
    (!name.is_null())
        .then(|| unsafe {
            server!(RangeVarGetRelidExtended(
                name.cast_const(),
                no_lock,
                missing_ok,
                None,
                std::ptr::null_mut()
            ))
        })
        .filter(|&relation| relation != Oid::INVALID)
}

/// A copy that lives in the current context.
pub(in crate::pg) fn string(bytes: &[u8]) -> *mut std::ffi::c_char {
    let text = CString::new(bytes).expect("catalog text holds no NUL");
    // SAFETY: copies a C string.
    unsafe { pg_sys::pstrdup(text.as_ptr()) }
}
