//! Tells whether this transaction sees all the rows of a table's foreign partitions.
//!
//! postgres_fdw keeps its first snapshot of a shard for the whole transaction, whatever is locked later.

use std::cell::Cell;

use pgrx::PgSqlErrorCode::ERRCODE_ACTIVE_SQL_TRANSACTION;
use pgrx::pg_sys::Oid;

use super::relation::Table;
use crate::pg::objects::{schema_name, schema_of_extension};
use crate::pg::{self, Failure, Literal, Name, sql, transaction};

/// A table, as one transaction sees it.
#[derive(Clone, Copy, PartialEq)]
struct Sighting {
    transaction_start: i64,
    table: Oid,
}

thread_local! {
    /// The table that was last looked at, if none of its shards was in use then.
    static FRESH: Cell<Option<Sighting>> = const { Cell::new(None) };
}

impl Table {
    /// One of the table's shards that this transaction had used before it first asked, which it does once it has
    /// locked out the table's writers. What the transaction reads on that shard may lack their last writes.
    pub fn outdated_shard(&self) -> Option<Name> {
        let sighting = Sighting { transaction_start: transaction::start(), table: self.oid };
        let fdw_schema = schema_of_extension(c"postgres_fdw")?;
        if FRESH.get() == Some(sighting) {
            return None;
        }

        let fdw_schema = schema_name(fdw_schema);
        let mut servers =
            self.partitions().into_iter().filter_map(|partition| Some(partition.remote?.server));
        let outdated = servers.find(|server| is_in_use(&fdw_schema, server));
        FRESH.set(outdated.is_none().then_some(sighting));
        outdated
    }

    /// Raises an error if the table has an outdated shard. Work that must read every row calls this first.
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

/// Whether postgres_fdw has a transaction on a server. This finds out by trying to close the connection, which
/// succeeds only if it has none.
fn is_in_use(fdw_schema: &Name, server: &Name) -> bool {
    let server = Literal::name(server);
    let connections = sql!(
        "SELECT FROM {fdw_schema}.postgres_fdw_get_connections() WHERE server_name @= {server}",
        fdw_schema,
        server
    );
    if connections.run() == 0 {
        return false;
    }
    let disconnect = sql!("SELECT {fdw_schema}.postgres_fdw_disconnect({server})", fdw_schema, server);
    pg::with_settings(&[(c"client_min_messages", "error")], || disconnect.run());
    connections.run() > 0
}
