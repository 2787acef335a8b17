//! Names, makes and drops the tables on shards.
//!
//! # A remote table
//!
//! A remote table has the leaf table's schema, columns and checks, the inbox's indexes, and the leaf's key as its
//! primary key. Three things make it sbp's:
//!
//! - Its name, such as `documents_bin_3_sbp_5f0c2a9e41d7`. The random digits keep it from being anyone else's name.
//! - Its comment, the [`signature`]. sbp drops no table without it.
//! - The constraint `sbp_bin`, which checks the bin. Without it, an UPDATE of the bin would leave the row on this
//!   shard, where no query looks for it.

use std::ffi::CStr;

use pgrx::pg_sys::Oid;

use super::dblink::{rehearse_on, run_on};
use crate::layout::Layout;
use crate::pg::objects::{find_server, schema_name};
use crate::pg::{self, Literal, Name, Sql, sql, system};
use crate::table::catalog::constraints::CHECK;
use crate::table::{INBOX, Index, Remote, Table, printed};

/// Constants are printed as postgres_fdw prints them, so that a shard with other settings reads the same values.
const PORTABLE: &[(&CStr, &str)] =
    &[(c"datestyle", "iso"), (c"intervalstyle", "postgres"), (c"extra_float_digits", "3")];

/// What comes before the random digits in the name of a remote table.
const NAME_TAG: &str = "_sbp_";

/// How many hexadecimal digits end the name of a remote table.
const RANDOM_DIGITS: usize = 12;

/// Whether a foreign server is one of postgres_fdw.
pub fn is_postgres(server: Oid) -> bool {
    handler_of(server).is_some_and(|handler| handler.text == "postgres_fdw_handler")
}

/// The name of the handler of a server's foreign-data wrapper.
fn handler_of(server: Oid) -> Option<Name> {
    let wrapper = system::SERVER.one(server, |server| server.oid(c"srvfdw"))?;
    let handler = system::WRAPPER.one(wrapper, |wrapper| wrapper.oid(c"fdwhandler"))?;
    system::PROCEDURE.one(handler, |handler| handler.name(c"proname"))
}

/// Whether a remote table is on a postgres_fdw server, and is named as sbp names them.
pub fn has_sbps_name(remote: &Remote) -> bool {
    let Some((_, ending)) = remote.table.text.rsplit_once(NAME_TAG) else { return false };
    let is_random = ending.len() == RANDOM_DIGITS && ending.bytes().all(|digit| digit.is_ascii_hexdigit());
    is_random && find_server(&remote.server).is_some_and(is_postgres)
}

/// Picks a new name for a bin's table on a server.
pub fn new_name(layout: &Layout, bin: i32, server: &Name) -> Remote {
    let query = sql!("SELECT @right(@gen_random_uuid()::@text, {digits})", digits = RANDOM_DIGITS);
    let random = query.rows(|row| row.text(0)).pop().flatten().unwrap_or_default();
    let table = layout.table.name.ending_in(&format!("_bin_{bin}{NAME_TAG}{random}"));
    Remote { server: server.clone(), schema: schema_name(layout.table.schema), table }
}

/// The comment that marks a remote table as sbp's.
fn signature(remote: &Remote) -> Literal {
    Literal::new(&format!("a bin that sbp made as {} and will drop when it is drained", remote.table))
}

/// Makes a bin's table on its shard, and commits there.
pub fn create_remote_table(layout: &Layout, bin: i32, remote: &Remote) {
    run_on(&remote.server, creation(layout, bin, remote));
}

/// Raises the error that making a remote table on a server would, and leaves nothing there.
pub fn rehearse_creation(layout: &Layout, server: &Name) {
    rehearse_on(server, creation(layout, 0, &new_name(layout, 0, server)));
}

/// Drops a remote table, if it exists and has sbp's signature.
pub fn drop_if_signed(remote: &Remote) {
    let block = sql!(
        "BEGIN IF obj_description(to_regclass({name}), 'pg_class') = {signature} THEN DROP TABLE {remote}; \
         END IF; END",
        name = Literal::statement(&sql!("{remote}", remote)),
        signature = signature(remote),
        remote
    );
    run_on(&remote.server, sql!("DO {block}", block = Literal::statement(&block)));
}

/// The commands that make a remote table. A definition can reach another server only as text, so here it is printed.
fn creation(layout: &Layout, bin: i32, remote: &Remote) -> Sql {
    // IF NOT EXISTS would need the right to create schemas even where there is one.
    let create_schema = sql!(
        "BEGIN IF to_regnamespace({name}) IS NULL THEN CREATE SCHEMA {schema}; END IF; END",
        name = Literal::statement(&sql!("{schema}", schema = remote.schema)),
        schema = remote.schema
    );
    pg::with_settings(PORTABLE, || {
        sql!(
            "DO {create_schema};
             CREATE TABLE {remote} (
                 {columns},
                 PRIMARY KEY ({id}),
                 CONSTRAINT sbp_bin CHECK ({column} IS NOT NULL AND {column} = {bin}){checks});
             {indexes} COMMENT ON TABLE {remote} IS {signature}",
            create_schema = Literal::statement(&create_schema),
            remote,
            columns = column_definitions(&layout.table),
            id = layout.id.name,
            column = layout.bin.name,
            bin,
            checks = check_definitions(&layout.table),
            indexes = index_commands(layout, remote),
            signature = signature(remote)
        )
    })
}

fn column_definitions(table: &Table) -> Sql {
    printed(sql!(
        "(SELECT string_agg(
              concat_ws(' ',
                  quote_ident(attname),
                  format_type(atttypid, atttypmod),
                  CASE WHEN attcollation <> typcollation THEN 'COLLATE ' || attcollation::regcollation END,
                  CASE WHEN attnotnull THEN 'NOT NULL' END,
                  CASE WHEN attgenerated <> ''
                       THEN format('GENERATED ALWAYS AS (%s) STORED', pg_get_expr(adbin, adrelid)) END),
              ', ' ORDER BY attnum)
          FROM pg_attribute
          JOIN pg_type t ON t.oid = atttypid
          LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
          WHERE attrelid = {table}::oid AND attnum > 0 AND NOT attisdropped)",
        table = table.oid.to_u32()
    ))
}

/// A table's CHECK constraints, each after a comma. The coordinator does not enforce those of a foreign table.
fn check_definitions(table: &Table) -> Sql {
    let checks = table.constraints().into_iter().filter(|constraint| constraint.kind == CHECK);
    let definitions = checks
        .map(|check| sql!(", CONSTRAINT {name} {check}", name = check.name, check = check.definition()));
    Sql::join(definitions, "")
}

/// The commands that give a remote table the inbox's indexes, but for a primary key that its own makes needless.
fn index_commands(layout: &Layout, remote: &Remote) -> Sql {
    let model = match layout.table.partition_of(Some(INBOX)) {
        Some(inbox) => inbox.table,
        None => layout.table.clone(),
    };
    let id_and_bin =
        [&layout.id, &layout.bin].map(|column| model.column(&column.name.text).map(|column| column.number));
    let is_needless = |index: &Index| {
        index.is_primary && index.key.iter().all(|&column| id_and_bin.contains(&Some(column)))
    };
    let indexes = model.indexes().into_iter().filter(|index| index.is_valid && !is_needless(index));
    Sql::join(indexes.map(|index| index_command(&index, remote)), "")
}

/// The command that gives a remote table an index like this one, with a semicolon after it.
fn index_command(index: &Index, remote: &Remote) -> Sql {
    let head = if index.is_unique { sql!("CREATE UNIQUE INDEX") } else { sql!("CREATE INDEX") };
    let after_table = printed(sql!(
        "(SELECT substr(pg_get_indexdef(indexrelid),
                        length(format('{head} %I ON %s', relname, indrelid::regclass)) + 1)
          FROM pg_index JOIN pg_class c ON c.oid = indexrelid
          WHERE indexrelid = {index}::oid)",
        head,
        index = index.relation.oid.to_u32()
    ));
    sql!("{head} ON {remote}{after_table}; ", head, remote, after_table)
}
