//! Runs statements on a shard. postgres_fdw cannot run DDL, so dblink does, through the same foreign server and user
//! mapping: sbp never sees a password.

use pgrx::PgSqlErrorCode::{ERRCODE_CONNECTION_EXCEPTION, ERRCODE_SQL_ROUTINE_EXCEPTION};

use crate::pg::objects::{schema_name, schema_of_extension};
use crate::pg::{self, Failure, Literal, Name, PLAIN, Role, Row, Sql, settings, sql};
use crate::table::printed;

/// Installs dblink beside postgres_fdw for a layout that needs it, if the caller is a superuser.
pub fn provide_dblink(owner: Role) {
    let Some(schema) = schema_of_extension(c"postgres_fdw") else { return };
    if schema_of_extension(c"dblink").is_some() || !Role::current().is_superuser() {
        return;
    }
    let is_available = sql!("SELECT FROM @pg_available_extensions WHERE name @= 'dblink'").run() > 0;
    if !is_available {
        return;
    }

    Failure::remark("installing extension \"dblink\", which sbp makes remote tables with")
        .detail(format!("Only superusers and role {owner} may call it."))
        .notice();
    let schema = schema_name(schema);
    pg::with_settings(PLAIN, || {
        sql!("CREATE EXTENSION dblink SCHEMA {schema}", schema).run();
        let functions = printed(sql!(
            "(SELECT string_agg(objid::regprocedure::text, ', ')
              FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
              WHERE extname = 'dblink' AND classid = 'pg_proc'::regclass AND deptype = 'e')"
        ));
        sql!("REVOKE ALL ON FUNCTION {functions} FROM PUBLIC", functions).run();
        sql!(
            "GRANT EXECUTE ON FUNCTION {schema}.dblink(text, text), {schema}.dblink_exec(text, text)
             TO {owner}",
            schema,
            owner
        )
        .run();
    });
}

/// Runs a query on a shard, and reads each of its rows. `columns` has the name and the type of each column.
pub fn ask<T>(server: &Name, query: &Sql, columns: Sql, read: impl FnMut(&mut Row) -> T) -> Vec<T> {
    call(server, sql!("dblink"), query, Some(sql!("AS ({columns})", columns)), read)
}

/// Runs commands on a shard, in a transaction of their own.
pub fn run_on(server: &Name, commands: Sql) {
    in_transaction(server, commands, sql!("COMMIT"));
}

/// Runs commands on a shard and rolls them back, to raise any error that they would.
pub fn rehearse_on(server: &Name, commands: Sql) {
    in_transaction(server, commands, sql!("ROLLBACK"));
}

fn in_transaction(server: &Name, commands: Sql, ending: Sql) {
    // Never wait for good. The lock may be this transaction's own, through postgres_fdw, and no server sees that
    // deadlock.
    let mut lock_timeout = settings::get(c"lock_timeout");
    if lock_timeout == "0" {
        lock_timeout = "5s".into();
    }
    let script = sql!(
        "BEGIN; SET LOCAL search_path = pg_catalog; SET LOCAL client_min_messages = warning;
         SET LOCAL lock_timeout = {lock_timeout}; SET LOCAL synchronous_commit = on; {commands}; {ending}",
        lock_timeout = Literal::new(&lock_timeout),
        commands,
        ending
    );
    call(server, sql!("dblink_exec"), &script, None, |_| ());
}

/// Calls a function of dblink's with a server and a statement.
fn call<T>(
    server: &Name,
    function: Sql,
    statement: &Sql,
    columns: Option<Sql>,
    read: impl FnMut(&mut Row) -> T,
) -> Vec<T> {
    let query = sql!(
        "SELECT * FROM {schema}.{function}({server}::@text, {statement}::@text) {columns}",
        schema = schema_name(schema_of_extension(c"dblink").unwrap_or_default()),
        function,
        server = Literal::name(server),
        statement = Literal::statement(statement),
        columns
    );
    pg::attempt(|| query.rows(read)).unwrap_or_else(|cause| naming_server(server, cause).raise())
}

/// Rewords an error of dblink's, which does not name the server even if the connection failed.
fn naming_server(server: &Name, cause: Failure) -> Failure {
    let is_of_connection =
        cause.is_of_class(ERRCODE_CONNECTION_EXCEPTION) || cause.is_of_class(ERRCODE_SQL_ROUTINE_EXCEPTION);
    if !is_of_connection {
        return cause.reworded(format!("on server \"{server}\": {}", cause.summary()));
    }
    cause
        .reworded(format!("could not connect to server \"{server}\""))
        .detail(cause.detail.unwrap_or(cause.message))
        .hint("Bring the shard back, or mend its server or user mapping.")
}
