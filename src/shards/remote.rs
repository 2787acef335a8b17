//! Making and dropping the tables on shards. postgres_fdw cannot run DDL, so dblink does, through the same
//! foreign server and user mapping: sbp never sees a password.

use std::ffi::CStr;

use pgrx::PgSqlErrorCode::{ERRCODE_CONNECTION_EXCEPTION, ERRCODE_SQL_ROUTINE_EXCEPTION};
use pgrx::pg_sys::Oid;

use crate::layout::state::tables::StateTable;
use crate::layout::{Layout, Part, Record};
use crate::pg::objects::{find_server, schema_name, schema_of_extension as schema_of};
use crate::pg::{self, Failure, Literal, Name, PLAIN, Role, Row, Snapshot, Sql, settings, sql, system};
use crate::table::{INBOX, Index, Remote, Table, printed};

/// Constants are printed as postgres_fdw prints them, so that a shard with other settings reads the same values.
const PORTABLE: &[(&CStr, &str)] =
    &[(c"datestyle", "iso"), (c"intervalstyle", "postgres"), (c"extra_float_digits", "3")];
/// The name of a remote table ends in this and so many hexadecimal digits.
const MARK: (&str, usize) = ("_sbp_", 12);

/// Whether a foreign server is one of postgres_fdw.
pub fn is_postgres(server: Oid) -> bool {
    let wrapper = system::SERVER.one(server, |entry| entry.oid(c"srvfdw"));
    let handler = wrapper.and_then(|wrapper| system::WRAPPER.one(wrapper, |entry| entry.oid(c"fdwhandler")));
    let name = handler.and_then(|handler| system::PROCEDURE.one(handler, |entry| entry.name(c"proname")));
    name.is_some_and(|name| name.text == "postgres_fdw_handler")
}

pub fn has_sbps_name(remote: &Remote) -> bool {
    let is_random =
        |ending: &str| ending.len() == MARK.1 && ending.bytes().all(|digit| digit.is_ascii_hexdigit());
    let is_served = find_server(&remote.server).is_some_and(is_postgres);
    is_served && remote.table.text.rsplit_once(MARK.0).is_some_and(|(_, ending)| is_random(ending))
}

/// Installs dblink for a layout that needs it, if the caller is a superuser.
pub fn provide_dblink(owner: Role) {
    let Some(schema) = schema_of(c"postgres_fdw").filter(|_| schema_of(c"dblink").is_none()).map(schema_name)
    else {
        return;
    };
    if !Role::current().is_superuser()
        || sql!("SELECT FROM @pg_available_extensions WHERE name @= 'dblink'").run() == 0
    {
        return;
    }
    Failure::remark("installing extension \"dblink\", which sbp makes remote tables with")
        .detail(format!("Only superusers and role {owner} may call it."))
        .notice();
    pg::with_settings(PLAIN, || {
        sql!("CREATE EXTENSION dblink SCHEMA {schema}", schema).run();
        let functions = printed(sql!(
            "(SELECT string_agg(objid::regprocedure::text, ', ') FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
              WHERE extname = 'dblink' AND classid = 'pg_proc'::regclass AND deptype = 'e')"
        ));
        sql!("REVOKE ALL ON FUNCTION {functions} FROM PUBLIC", functions).run();
        sql!(
            "GRANT EXECUTE ON FUNCTION {schema}.dblink(text, text), {schema}.dblink_exec(text, text) TO \
            {owner}",
            schema,
            owner
        )
        .run();
    });
}

/// Calls a function of dblink's. Its own error for a connection that failed does not name the server.
fn call<T>(
    server: &Name,
    function: Sql,
    statement: &Sql,
    columns: Option<Sql>,
    read: impl FnMut(&mut Row) -> T,
) -> Vec<T> {
    let query = sql!(
        "SELECT * FROM {schema}.{function}({server}::@text, {statement}::@text) {columns}",
        schema = schema_name(schema_of(c"dblink").unwrap_or_default()),
        function,
        server = Literal::name(server),
        statement = Literal::statement(statement),
        columns
    );
    pg::attempt(|| query.rows(read)).unwrap_or_else(|cause| {
        if ![ERRCODE_CONNECTION_EXCEPTION, ERRCODE_SQL_ROUTINE_EXCEPTION]
            .into_iter()
            .any(|class| cause.is_of_class(class))
        {
            cause.reworded(format!("on server \"{server}\": {}", cause.summary())).raise()
        }
        cause
            .reworded(format!("could not connect to server \"{server}\""))
            .detail(cause.detail.unwrap_or(cause.message))
            .hint("Bring the shard back, or mend its server or user mapping.")
            .raise()
    })
}

pub fn ask<T>(server: &Name, query: &Sql, columns: Sql, read: impl FnMut(&mut Row) -> T) -> Vec<T> {
    call(server, sql!("dblink"), query, Some(sql!("AS ({columns})", columns)), read)
}

/// Runs commands on a shard, in a transaction of their own.
pub fn run_on(server: &Name, commands: Sql) {
    in_transaction(server, commands, sql!("COMMIT"));
}

fn in_transaction(server: &Name, commands: Sql, ending: Sql) {
    // Never for good: the lock may be this transaction's own, through postgres_fdw, and no server sees that deadlock.
    let patience =
        Some(settings::get(c"lock_timeout")).filter(|timeout| timeout != "0").unwrap_or("5s".into());
    let script = sql!(
        "BEGIN; SET LOCAL search_path = pg_catalog; SET LOCAL client_min_messages = warning;
         SET LOCAL lock_timeout = {patience}; SET LOCAL synchronous_commit = on; {commands}; {ending}",
        patience = Literal::new(&patience),
        commands,
        ending
    );
    call(server, sql!("dblink_exec"), &script, None, |_| ());
}

/// The comment that marks a remote table as sbp's.
fn signature(remote: &Remote) -> Literal {
    Literal::new(&format!("a bin that sbp made as {} and will drop when it is drained", remote.table))
}

/// Names a remote table, and records it before it is made, so that a crash cannot orphan it.
pub fn reserve(layout: &Layout, bin: i32, server: &Name) -> Remote {
    let remote = named(layout, bin, server);
    add_spare(layout, &remote);
    remote
}

fn named(layout: &Layout, bin: i32, server: &Name) -> Remote {
    // The random part keeps it from being the name of anyone else's table.
    let random = sql!("SELECT @right(@gen_random_uuid()::@text, {digits})", digits = MARK.1)
        .rows(|row| row.text(0))
        .pop()
        .flatten();
    let table = layout.table.name.ending_in(&format!("_bin_{bin}{}{}", MARK.0, random.unwrap_or_default()));
    Remote { server: server.clone(), schema: schema_name(layout.table.schema), table }
}

fn spare_row(remote: &Remote) -> Sql {
    Sql::join([&remote.server, &remote.schema, &remote.table].map(Literal::name), ", ")
}

/// The row names its own table, because by the time a dump of it is restored the remote one may be in use.
pub fn add_spare(record: &Record, remote: &Remote) {
    let spares = record.required(Part::Spares);
    record.write(sql!(
        "INSERT INTO {spares} VALUES ({row}, {origin}) ON CONFLICT DO NOTHING",
        spares,
        row = spare_row(remote),
        origin = spares.oid.to_u32()
    ));
}

pub fn use_spare(record: &Record, remote: &Remote) {
    let spares = record.required(Part::Spares);
    record.write(sql!(
        "DELETE FROM {spares} WHERE (server, schema_name, table_name) = ({row})",
        spares,
        row = spare_row(remote)
    ));
}

/// Drops the remote tables that sbp made and no foreign table points at.
pub fn drop_spare_tables(record: &Record) {
    let Some(spares) = record.state(Part::Spares) else { return };
    let taken = sql!(
        "WITH taken AS (DELETE FROM {spares} RETURNING *) SELECT server, schema_name, table_name FROM taken
         WHERE origin = {origin}::oid AND NOT EXISTS (SELECT FROM pg_foreign_table \
         WHERE 'table_name=' || table_name = ANY (ftoptions))",
        spares,
        origin = spares.oid.to_u32()
    );
    let read = |row: &mut Row| {
        let [server, schema, table] =
            [0, 1, 2].map(|column| Name::new(&row.text(column).unwrap_or_default()));
        Remote { server, schema, table }
    };
    for remote in record
        .read(Snapshot::Latest, taken, read)
        .iter()
        .filter(|remote| find_server(&remote.server).is_some())
    {
        let block = sql!(
            "BEGIN IF obj_description(to_regclass({name}), 'pg_class') = {signature} THEN DROP TABLE {remote}; \
             END IF; END",
            name = Literal::statement(&sql!("{remote}", remote)),
            signature = signature(remote),
            remote
        );
        run_on(&remote.server, sql!("DO {block}", block = Literal::statement(&block)));
    }
}

pub fn create_remote_table(layout: &Layout, bin: i32, remote: &Remote) {
    run_on(&remote.server, creation(layout, bin, remote));
}

/// Raises the error that making a remote table on a server would, and leaves nothing there.
pub fn rehearse_creation(layout: &Layout, server: &Name) {
    in_transaction(server, creation(layout, 0, &named(layout, 0, server)), sql!("ROLLBACK"));
}

/// A definition can reach another server only as text, so here it is printed.
fn creation(layout: &Layout, bin: i32, remote: &Remote) -> Sql {
    // IF NOT EXISTS would need the right to create schemas even where there is one.
    let schema = sql!(
        "BEGIN IF to_regnamespace({name}) IS NULL THEN CREATE SCHEMA {schema}; END IF; END",
        name = Literal::statement(&sql!("{schema}", schema = remote.schema)),
        schema = remote.schema
    );
    pg::with_settings(PORTABLE, || {
        // The coordinator does not enforce the checks of a foreign table.
        let checks = layout.table.constraints().into_iter().filter(|it| it.kind == b'c');
        let checks =
            checks.map(|it| sql!(", CONSTRAINT {name} {check}", name = it.name, check = it.definition()));
        let inbox = layout.table.partition_of(Some(INBOX)).map_or(layout.table.clone(), |inbox| inbox.table);
        let key = [&layout.id, &layout.bin]
            .map(|column| inbox.column(&column.name.text).map(|column| column.number));
        let is_the_key =
            |index: &Index| index.is_primary && index.key.iter().all(|&column| key.contains(&Some(column)));
        let indexes = inbox.indexes().into_iter().filter(|index| index.is_valid && !is_the_key(index));
        // Without the check, an UPDATE of the bin would leave the row on this shard, where no query looks for it.
        sql!(
            "DO {schema};
             CREATE TABLE {remote} ({columns}, PRIMARY KEY ({id}),
                                    CONSTRAINT sbp_bin CHECK ({column} IS NOT NULL AND {column} = {bin}){checks});
             {indexes} COMMENT ON TABLE {remote} IS {signature}",
            schema = Literal::statement(&schema),
            remote,
            columns = columns(&layout.table),
            id = layout.id.name,
            column = layout.bin.name,
            bin,
            checks = Sql::join(checks, ""),
            indexes = Sql::join(indexes.map(|index| index_like(&index, remote)), ""),
            signature = signature(remote)
        )
    })
}

fn columns(table: &Table) -> Sql {
    printed(sql!(
        "(SELECT string_agg(concat_ws(' ', quote_ident(attname), format_type(atttypid, atttypmod),
                            CASE WHEN attcollation <> typcollation THEN 'COLLATE ' || attcollation::regcollation END,
                            CASE WHEN attnotnull THEN 'NOT NULL' END,
                            CASE WHEN attgenerated <> '' THEN format('GENERATED ALWAYS AS (%s) STORED', \
                            pg_get_expr(adbin, adrelid)) END),
                            ', ' ORDER BY attnum)
          FROM pg_attribute JOIN pg_type t ON t.oid = atttypid LEFT \
          JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
          WHERE attrelid = {table}::oid AND attnum > 0 AND NOT attisdropped)",
        table = table.oid.to_u32()
    ))
}

fn index_like(index: &Index, remote: &Remote) -> Sql {
    let head = if index.is_unique { sql!("CREATE UNIQUE INDEX") } else { sql!("CREATE INDEX") };
    let rest = printed(sql!(
        "(SELECT substr(pg_get_indexdef(indexrelid), length(format('{head} %I ON %s', relname, indrelid::regclass)) + 1)
          FROM pg_index JOIN pg_class c ON c.oid = indexrelid WHERE indexrelid = {index}::oid)",
        head,
        index = index.relation.oid.to_u32()
    ));
    sql!("{head} ON {remote}{rest}; ", head, remote, rest)
}

/// The table of spare remote tables.
pub fn spares_table() -> StateTable {
    let columns = sql!(
        "server name, schema_name name, table_name name, origin oid,
         PRIMARY KEY (server, schema_name, table_name)"
    );
    let comment = "sbp: remote tables that may exist but hold no bin, and are to be dropped";
    StateTable { part: Part::Spares, columns, comment, uncompressed: None }
}
