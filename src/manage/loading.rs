//! Whether the sessions of this database load the library, and so have its hooks.

use crate::pg::{self, Failure, PLAIN, Role, settings, sql};

/// What they miss, if they do not.
pub fn missing() -> Option<Failure> {
    let stored = sql!(
        "SELECT split_part(setting, '=', 2) FROM pg_db_role_setting, unnest(setconfig) setting
         WHERE setting LIKE '%preload_libraries=%' AND setdatabase IN (0, (SELECT oid FROM pg_database \
         WHERE datname = current_database()))"
    );
    let mut lists = pg::with_settings(PLAIN, || stored.rows(|row| row.text(0).unwrap_or_default()));
    lists.extend(
        [c"shared_preload_libraries", c"session_preload_libraries", c"local_preload_libraries"]
            .map(settings::get),
    );
    let is_sbp = |library: &str| library.split(['/', '.', '"', ' ']).any(|part| part == "sbp");
    (!lists.iter().flat_map(|list| list.split(',')).any(is_sbp)).then(|| {
        let database =
            sql!("SELECT @quote_ident(@current_database())").rows(|row| row.text(0)).pop().flatten();
        let who = if Role::current().is_superuser() { "Run" } else { "Have a superuser run" };
        Failure::remark(
            "sessions do not load sbp, so their queries read every bin, and ON CONFLICT and \
            TRUNCATE CASCADE may fail",
        )
        .hint(format!(
            "{who} ALTER DATABASE {} SET session_preload_libraries = \
                'sbp'.",
            database.unwrap_or_default()
        ))
    })
}
