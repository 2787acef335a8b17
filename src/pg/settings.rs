//! Settings that hold for one piece of work.

use std::ffi::CStr;

use pgrx::pg_sys;

use super::text;

/// Runs `work` with these settings, as a function's SET clause would. They may be ones that only a
/// superuser can set, so `work` must not hand them to the user's code unless that is harmless.
pub fn with_settings<T>(settings: &[(&CStr, &str)], work: impl FnOnce() -> T) -> T {
    // SAFETY: as in the server's fmgr_security_definer. After an error the abort restores the settings.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in settings {
            pg_sys::set_config_option(
                name.as_ptr(),
                text::to_server(value).as_ptr(),
                pg_sys::GucContext::PGC_SUSET,
                pg_sys::GucSource::PGC_S_SESSION,
                pg_sys::GucAction::GUC_ACTION_SAVE,
                true,
                0,
                false,
            );
        }
        let result = work();
        pg_sys::AtEOXact_GUC(true, level);
        result
    }
}
