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
    // SAFETY: as in the server's fmgr_security_definer. After an error the abort restores the settings.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        settings.iter().for_each(|(name, value)| set(name, value, GucAction::GUC_ACTION_SAVE));
        let result = work();
        pg_sys::AtEOXact_GUC(true, level);
        result
    }
}

/// As SET LOCAL, for a setting that the commit must see.
pub fn set_for_transaction(name: &CStr, value: &str) {
    set(name, value, GucAction::GUC_ACTION_LOCAL);
}

fn set(name: &CStr, value: &str, action: GucAction::Type) {
    let (context, source) = (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_SESSION);
    // SAFETY: takes two C strings, and copies them.
    unsafe {
        pg_sys::set_config_option(
            name.as_ptr(),
            text::to_server(value).as_ptr(),
            context,
            source,
            action,
            true,
            0,
            false,
        )
    };
}

/// A setting's value, without its unit.
pub fn get(name: &CStr) -> String {
    // SAFETY: returns a C string that lasts until the next call, or raises an error.
    text::from_server(
        unsafe { CStr::from_ptr(pg_sys::GetConfigOption(name.as_ptr(), false, false)) }.to_bytes(),
    )
}

/// Whether this session has the settings that a dump starts with.
pub fn is_restoring() -> bool {
    // SAFETY: reads two variables.
    (unsafe { !pg_sys::check_function_bodies && !pg_sys::row_security }) && get(c"search_path").is_empty()
}
