//! Whether the sessions of this database load the library, and so have its hooks.

use crate::pg::{self, Failure, PLAIN, Role, settings, sql};

/// Says what sessions miss and how to mend that, unless they preload the library.
pub fn advice() -> Option<Failure> {
    if is_preloaded() {
        return None;
    }
    let query = sql!("SELECT @quote_ident(@current_database())");
    let database = query.rows(|row| row.text(0)).pop().flatten().unwrap_or_default();
    let run = if Role::current().is_superuser() { "Run" } else { "Have a superuser run" };
    let message = "sessions do not load sbp, so their queries read every bin, \
                   and ON CONFLICT and TRUNCATE CASCADE may fail";
    let hint = format!("{run} ALTER DATABASE {database} SET session_preload_libraries = 'sbp'.");
    Some(Failure::remark(message).hint(hint))
}

/// Whether a list of libraries to preload names sbp, in this session or in a stored setting for this database.
fn is_preloaded() -> bool {
    let stored = sql!(
        "SELECT split_part(setting, '=', 2)
         FROM pg_db_role_setting, unnest(setconfig) setting
         WHERE setting LIKE '%preload_libraries=%'
           AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))"
    );
    let mut lists = pg::with_settings(PLAIN, || stored.rows(|row| row.text(0).unwrap_or_default()));
    for setting in [c"shared_preload_libraries", c"session_preload_libraries", c"local_preload_libraries"] {
        lists.push(settings::get(setting));
    }
    let is_sbp = |library: &str| library.split(['/', '.', '"', ' ']).any(|part| part == "sbp");
    lists.iter().flat_map(|list| list.split(',')).any(is_sbp)
}
