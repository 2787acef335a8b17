//! Keeps track of the remote tables that may exist but hold no bin, so that none is orphaned.
//!
//! # The table of spares
//!
//! A row names a remote table by its server, schema and name. `origin` is the OID of the table of spares itself, and a
//! row with any other is not acted on: by the time a dump of it is restored, the remote table may be in use.

use super::remote::{drop_if_signed, new_name};
use crate::layout::state::tables::StateTable;
use crate::layout::{Layout, Part, Record};
use crate::pg::objects::find_server;
use crate::pg::{Literal, Name, Snapshot, Sql, sql};
use crate::table::Remote;

pub fn spares_table() -> StateTable {
    let columns = sql!(
        "server name, schema_name name, table_name name, origin oid,
         PRIMARY KEY (server, schema_name, table_name)"
    );
    let comment = "sbp: remote tables that may exist but hold no bin, and are to be dropped";
    StateTable { part: Part::Spares, columns, comment, uncompressed: None }
}

/// Names a remote table, and records it as a spare before it is made, so that a crash cannot orphan it.
pub fn reserve(layout: &Layout, bin: i32, server: &Name) -> Remote {
    let remote = new_name(layout, bin, server);
    add_spare(layout, &remote);
    remote
}

/// Records that a remote table is to be dropped.
pub fn add_spare(record: &Record, remote: &Remote) {
    let spares = record.required(Part::Spares);
    record.write(sql!(
        "INSERT INTO {spares} VALUES ({key}, {origin}) ON CONFLICT DO NOTHING",
        spares,
        key = key_of(remote),
        origin = spares.oid.to_u32()
    ));
}

/// Records that a remote table holds a bin, and is no longer to be dropped.
pub fn use_spare(record: &Record, remote: &Remote) {
    let spares = record.required(Part::Spares);
    record.write(sql!(
        "DELETE FROM {spares} WHERE (server, schema_name, table_name) = ({key})",
        spares,
        key = key_of(remote)
    ));
}

fn key_of(remote: &Remote) -> Sql {
    Sql::join([&remote.server, &remote.schema, &remote.table].map(Literal::name), ", ")
}

/// Empties the table of spares, and drops the remote tables in it that sbp made and no foreign table points at.
pub fn drop_spare_tables(record: &Record) {
    let Some(spares) = record.state(Part::Spares) else { return };
    let take_unused = sql!(
        "WITH taken AS (DELETE FROM {spares} RETURNING *)
         SELECT server, schema_name, table_name FROM taken
         WHERE origin = {origin}::oid
           AND NOT EXISTS (SELECT FROM pg_foreign_table WHERE 'table_name=' || table_name = ANY (ftoptions))",
        spares,
        origin = spares.oid.to_u32()
    );
    let unused = record.read(Snapshot::Latest, take_unused, |row| {
        let mut name = |column| Name::new(&row.text(column).unwrap_or_default());
        Remote { server: name(0), schema: name(1), table: name(2) }
    });
    for remote in &unused {
        if find_server(&remote.server).is_some() {
            drop_if_signed(remote);
        }
    }
}
