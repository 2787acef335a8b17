//! The table of routes: a superset of the pairs of a parent and a bin that a partitioned leaf table has.
//!
//! # The stored routes
//!
//! A row has the hash of a parent in `node`, and a bin in `bin_id`, or [`NULL_BIN`] for NULL. The primary key also
//! has a random `id`, so that two writers who add the same route never wait for each other.
//!
//! The inbox is always read, so its rows need no route. That leaves room for the first of these special routes:
//!
//! | `node` | `bin_id` | Says |
//! |---|---|---|
//! | 0 | the inbox | that no route is missing: [`COMPLETE`] |
//! | [`IN_DOUBT`] | a bin on a shard | that the shard may have committed keys which the coordinator did not |
//!
//! Any other route to the inbox is left over from 0.2.0, and means nothing.

use std::collections::BTreeSet;

use pgrx::pg_sys;

use super::tables::StateTable;
use crate::layout::record::{Part, Record};
use crate::pg::{Parameter, Row, Snapshot, Sql, Type, Value, sql};
use crate::table::{INBOX, Table, key_hash};

/// What is stored for a bin that is NULL.
pub const NULL_BIN: i64 = i64::MAX;

/// The node of the special routes to bins whose keys are in doubt.
pub const IN_DOUBT: i64 = i64::MIN;

/// The special route that says that the routes are complete.
pub const COMPLETE: Route = Route { node: 0, bin: Some(INBOX) };

pub fn table() -> StateTable {
    StateTable {
        part: Part::Routes,
        columns: sql!(
            "node int8, bin_id int8, id uuid DEFAULT gen_random_uuid(), PRIMARY KEY (node, bin_id, id)"
        ),
        comment: "sbp: the bins that may hold rows directly under a node, by the node's hash",
        uncompressed: None,
    }
}

/// Says that a bin may hold rows directly under a node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Route {
    /// The hash of the node's key.
    pub node: i64,
    /// The bin, or `None` for the rows whose bin is NULL.
    pub bin: Option<i32>,
}

pub type Routes = BTreeSet<Route>;

impl Route {
    /// The route that a row needs, given its parent and that column's type. A row needs none if it has no parent, or
    /// is in the inbox.
    pub fn of_row(of: Type, parent: Option<Value>, bin: Option<i32>) -> Option<Self> {
        if bin == Some(INBOX) {
            return None;
        }
        Some(Self { node: key_hash(of, parent?), bin })
    }

    /// Reads a row that starts with `node` and `bin_id`.
    fn read(row: &mut Row) -> Self {
        Self { node: row.integer(0).unwrap_or(0), bin: row.integer(1).and_then(|bin| bin.try_into().ok()) }
    }

    /// The bin as `bin_id` has it, with [`NULL_BIN`] for NULL.
    pub fn stored_bin(self) -> i64 {
        self.bin.map_or(NULL_BIN, i64::from)
    }

    /// A condition for the rows of this route.
    fn condition(self) -> Sql {
        sql!(
            "node = {node} AND bin_id = {bin}",
            node = Parameter::integer(Some(self.node)),
            bin = Parameter::integer(Some(self.stored_bin()))
        )
    }
}

/// A FROM item called `given` that has these routes as its rows.
fn given(routes: &Routes) -> Sql {
    sql!(
        "unnest({nodes}, {bins}) AS given (node, bin_id)",
        nodes = Parameter::words(pg_sys::INT8OID, routes.iter().map(|route| route.node)),
        bins = Parameter::words(pg_sys::INT8OID, routes.iter().map(|route| route.stored_bin()))
    )
}

/// A layout's table of routes, to be read and written with statements.
pub struct RouteTable<'a> {
    record: &'a Record,
    table: Table,
}

impl Record {
    /// The layout's table of routes, locked for reading, if it has one.
    pub fn routes(&self) -> Option<RouteTable<'_>> {
        self.state(Part::Routes).map(|table| RouteTable { record: self, table })
    }

    /// Has lookups read every bin, until the routes are said to be complete again.
    pub fn turn_routing_off(&self) {
        if let Some(routes) = self.routes() {
            routes.set_complete(false);
        }
    }

    /// Has the snapshots that are older than this transaction do without routes. It replaces the row of
    /// [`COMPLETE`], and a snapshot trusts only a row that is still current.
    pub fn outdate_snapshots(&self) {
        if let Some(routes) = self.routes()
            && routes.delete_complete() > 0
        {
            routes.set_complete(true);
        }
    }
}

impl RouteTable<'_> {
    /// Adds those of these routes that are missing. It locks none, so it is for a run, beside which no route is
    /// deleted.
    pub fn add(&self, routes: &Routes) {
        self.add_missing(routes, None);
    }

    /// Adds those of these routes that are missing, and locks the others, so that a run deletes none of them.
    pub fn add_beside_run(&self, routes: &Routes) {
        self.add_missing(routes, Some(sql!("FOR KEY SHARE")));
    }

    fn add_missing(&self, routes: &Routes, locking: Option<Sql>) {
        if routes.is_empty() {
            return;
        }
        self.record.write(sql!(
            "INSERT INTO {routes} SELECT * FROM {given}
             WHERE NOT EXISTS (
                 SELECT FROM {routes} r WHERE r.node = given.node AND r.bin_id = given.bin_id OFFSET 0 {locking})",
            routes = self.table,
            given = given(routes),
            locking
        ));
    }

    /// All the routes but the special ones to the inbox.
    pub fn all(&self) -> Routes {
        let query = sql!("SELECT node, bin_id FROM {routes}", routes = self.table);
        let routes = self.record.read(Snapshot::Latest, query, Route::read);
        routes.into_iter().filter(|route| route.bin != Some(INBOX)).collect()
    }

    /// Whether the routes are said to be complete.
    pub fn is_complete(&self, snapshot: Snapshot) -> bool {
        self.has_row(COMPLETE.condition(), snapshot)
    }

    pub fn set_complete(&self, is_complete: bool) {
        if is_complete {
            self.add(&Routes::from([COMPLETE]));
        } else {
            self.delete_complete();
        }
    }

    /// Deletes the rows of [`COMPLETE`], and returns how many there were.
    fn delete_complete(&self) -> u64 {
        let condition = COMPLETE.condition();
        self.record.write(sql!("DELETE FROM {routes} WHERE {condition}", routes = self.table, condition))
    }

    fn has_row(&self, condition: Sql, snapshot: Snapshot) -> bool {
        let query = sql!("SELECT FROM {routes} WHERE {condition}", routes = self.table, condition);
        !self.record.read(snapshot, query, |_| ()).is_empty()
    }

    /// Locks the candidates that no writer has locked, and deletes the ones that `needed` then leaves out. Every
    /// writer that relied on one has committed by that time, and later ones wait.
    pub fn prune(&self, candidates: &Routes, needed: impl FnOnce() -> Routes) {
        struct LockedRow {
            route: Route,
            ctid: Option<Vec<u8>>,
        }

        let lock = sql!(
            "SELECT node, bin_id, r.ctid FROM {given} JOIN {routes} r USING (node, bin_id)
             FOR UPDATE OF r SKIP LOCKED",
            given = given(candidates),
            routes = self.table
        );
        let locked = self.record.read(Snapshot::Latest, lock, |row| LockedRow {
            route: Route::read(row),
            ctid: row.get(2).map(|ctid| ctid.bytes().to_vec()),
        });

        let needed = needed();
        let unused = locked.iter().filter(|row| !needed.contains(&row.route));
        let ctids = unused.filter_map(|row| row.ctid.as_deref().map(Value::Bytes));
        let ctids = Parameter::array(Type::of(pg_sys::TIDOID), ctids);
        self.record.write(sql!(
            "DELETE FROM {routes} WHERE ctid = ANY ({ctids})",
            routes = self.table,
            ctids
        ));
    }
}
