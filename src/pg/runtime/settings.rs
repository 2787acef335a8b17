//! Settings that hold for one piece of work.

use std::ffi::CStr;

use pgrx::pg_sys::{self, GucAction};

use super::text;

/// Runs `work` with these settings, as a function's SET clause would. They may be ones that only a
/// superuser can set, so `work` must not hand them to the user's code unless that is harmless.
pub fn with_settings<T>(settings: &[(&CStr, &str)], work: impl FnOnce() -> T) -> T {
    if settings.is_empty() {
        return work();
    }
    // SAFETY: this follows the server's fmgr_security_definer. After an error the abort restores the settings.
    let level = unsafe { pg_sys::NewGUCNestLevel() };
    for (name, value) in settings {
        set(name, value, GucAction::GUC_ACTION_SAVE);
    }
    let result = work();
    // SAFETY: the level is the one that this function opened.
    unsafe { pg_sys::AtEOXact_GUC(true, level) };
    result
}

/// Changes a setting as SET LOCAL does, so that the commit still sees it.
pub fn set_for_transaction(name: &CStr, value: &str) {
    set(name, value, GucAction::GUC_ACTION_LOCAL);
}

fn set(name: &CStr, value: &str, action: GucAction::Type) {
    let value = text::to_server(value);
    let context = pg_sys::GucContext::PGC_SUSET;
    let source = pg_sys::GucSource::PGC_S_SESSION;
    // SAFETY: the call takes two C strings, and copies them.
    unsafe {
        pg_sys::set_config_option(name.as_ptr(), value.as_ptr(), context, source, action, true, 0, false)
    };
}

/// A setting's value, without its unit.
pub fn get(name: &CStr) -> String {
    // SAFETY: GetConfigOption returns a C string that lasts until its next call, or raises an error.
    let value = unsafe { CStr::from_ptr(pg_sys::GetConfigOption(name.as_ptr(), false, false)) };
    text::from_server(value.to_bytes())
}

/// Whether `session_replication_role` is `replica`, as it is for a subscription. No foreign key acts then.
pub fn is_replica() -> bool {
    // SAFETY: this reads a variable.
    unsafe { pg_sys::SessionReplicationRole == pg_sys::SESSION_REPLICATION_ROLE_REPLICA as i32 }
}
