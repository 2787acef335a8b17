//! postgres_fdw keeps its first snapshot of a shard for the whole transaction, whatever is locked later.

use std::cell::Cell;

use pgrx::PgSqlErrorCode::ERRCODE_ACTIVE_SQL_TRANSACTION;
use pgrx::pg_sys::Oid;

use super::relation::Table;
use crate::pg::objects::{schema_name, schema_of_extension};
use crate::pg::{self, Failure, Literal, Name, sql, transaction};

impl Table {
    /// One of its shards that this transaction had used before it first asked, which it does once it has locked out
    /// the table's writers. What it reads there may lack their last writes.
    pub fn outdated_shard(&self) -> Option<Name> {
        thread_local!(static FRESH: Cell<Option<(i64, Oid)>> = const { Cell::new(None) });
        let now = Some((transaction::start(), self.oid));
        let schema = schema_name(schema_of_extension(c"postgres_fdw").filter(|_| FRESH.get() != now)?);
        // A connection can be closed only if it has no transaction.
        let is_in_use = |server: &Name| {
            let query = sql!(
                "SELECT FROM {schema}.postgres_fdw_get_connections() WHERE server_name @= {server}",
                schema,
                server = Literal::name(server)
            );
            let close =
                sql!("SELECT {schema}.postgres_fdw_disconnect({it})", schema, it = Literal::name(server));
            query.run() > 0
                && pg::with_settings(&[(c"client_min_messages", "error")], || close.run()) > 0
                && query.run() > 0
        };
        let found = self.partitions().into_iter().filter_map(|it| Some(it.remote?.server)).find(is_in_use);
        FRESH.set(now.filter(|_| found.is_none()));
        found
    }

    /// For work that must read every row.
    pub fn require_current_shards(&self) {
        if let Some(server) = self.outdated_shard() {
            let message =
                format!("cannot read all of {self} in a transaction that has used server \"{server}\"");
            Failure::new(ERRCODE_ACTIVE_SQL_TRANSACTION, message)
                .detail("Its snapshot of that server may lack rows.")
                .hint("Do this first in a transaction.")
                .raise()
        }
    }
}
