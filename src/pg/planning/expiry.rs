//! Has the plan cache forget one plan, or those that sbp had a hand in, and keep the session's others.
//!
//! A plan lists the types that it depends on by their hashes, and is forgotten when the session hears that one of them
//! has changed. So each plan gets two hashes of sbp's choosing, and this session alone is told of such a change.

use std::ffi::{CStr, c_void};
use std::ptr::from_mut;

use pgrx::pg_sys::{self, NodeTag, PlanInvalItem, PlannedStmt};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::pg::runtime::boundary::callback;
use crate::pg::runtime::variable::Variable;
use crate::pg::values::nodes::{items, make};

const TYPES: i32 = pg_sys::SysCacheIdentifier::TYPEOID as i32;

/// The hash that all these plans have. A hash of 0 would stand for every type.
const OF_ALL: u32 = 1;

/// The hash that the latest plan has to itself.
static LATEST: Variable<u32> = Variable::new(OF_ALL);

/// Gives a plan its hashes, the one of its own last.
///
/// # Safety
/// The plan is new, and in the current context.
pub(in crate::pg) unsafe fn label(plan: &mut PlannedStmt) {
    LATEST.set(LATEST.get().checked_add(1).unwrap_or(OF_ALL + 1));
    for hash in [OF_ALL, LATEST.get()] {
        unsafe {
            let item = make::<PlanInvalItem>(NodeTag::T_PlanInvalItem);
            item.cacheId = TYPES;
            item.hashValue = hash;
            plan.invalItems = pg_sys::lappend(plan.invalItems, from_mut(item).cast());
        }
    }
}

/// Has the plan cache make a plan again before its next use, if it has that plan.
///
/// # Safety
/// The plan has been [labelled](label).
pub(in crate::pg) unsafe fn expire(plan: &PlannedStmt) {
    unsafe {
        if let Some(own) = items::<PlanInvalItem>(plan.invalItems).last() {
            pg_sys::CallSyscacheCallbacks(TYPES, (*own).hashValue);
        }
    }
}

/// Defines a setting that any user may change, and that the labelled plans follow at once.
pub fn define_switch(name: &'static CStr, description: &'static CStr, setting: &'static GucSetting<bool>) {
    // SAFETY: the callbacks of this cache only mark what they keep as out of date.
    let changed = |_: bool, _: *mut c_void| unsafe { pg_sys::CallSyscacheCallbacks(TYPES, OF_ALL) };
    // SAFETY: the hook is a guarded callback.
    unsafe {
        let assign = Some(callback(changed));
        GucRegistry::define_bool_guc_with_hooks(
            name,
            description,
            c"",
            setting,
            GucContext::Userset,
            GucFlags::EXPLAIN,
            None,
            assign,
            None,
        );
    }
}
