//! Copies the conditions of a row security policy.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Node, Oid};

use super::dependency::record_dependencies;
use crate::pg::catalog::expression::{Expression, Target};
use crate::pg::catalog::objects::Object;
use crate::pg::catalog::system;
use crate::pg::values::types::{Type, Value};

/// Gives a policy on `target` that has no conditions yet the USING and WITH CHECK conditions of a policy on the
/// target's parent or predecessor.
pub fn conditions(policy: Oid, target: Target, using: Option<&Expression>, check: Option<&Expression>) {
    let table = target.table();
    let using = using.map_or(null_mut(), |using| using.adapted(target, 1));
    let check = check.map_or(null_mut(), |check| check.adapted(target, 1));
    let mut using_buffer = Vec::new();
    let mut check_buffer = Vec::new();
    // SAFETY: the steps are those of the server's AlterPolicy. Both columns are stored as text.
    unsafe {
        let changes = [
            (c"polqual", stored_form(using, &mut using_buffer)),
            (c"polwithcheck", stored_form(check, &mut check_buffer)),
        ];
        pg_sys::CacheInvalidateRelcacheByRelid(table);
        system::POLICIES.change(&[table], |entry| {
            if entry.oid(c"oid") == policy {
                entry.update(&changes);
            }
        });
        for condition in [using, check] {
            record_dependencies(Object::new(system::POLICIES, policy), condition, table, 1);
        }
    }
}

/// A tree as the catalogs store it, or `None` for a null tree. The datum lives in `buffer`.
///
/// # Safety
/// The tree is a node or null.
unsafe fn stored_form(tree: *mut Node, buffer: &mut Vec<u64>) -> Option<Datum> {
    if tree.is_null() {
        return None;
    }
    let text = unsafe { CStr::from_ptr(pg_sys::nodeToString(tree.cast())) };
    Some(Type::of(pg_sys::TEXTOID).datum(Value::Bytes(text.to_bytes()), buffer))
}
