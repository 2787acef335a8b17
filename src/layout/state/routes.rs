//! The table of routes: a superset of the pairs of a parent and a bin that a partitioned leaf table has.
//!
//! The inbox is always read, so its rows need no route. A route to it from node 0 says instead that no other is
//! missing, and that the key directory is true. One from the OID of a directory says that it was checked.

use std::collections::BTreeSet;

use pgrx::pg_sys::{self, Oid};

use super::tables::StateTable;
use crate::layout::record::{Part, Record};
use crate::pg::{Parameter, Row, Snapshot, Sql, Type, Value, sql};
use crate::table::{INBOX, Table, key_hash};

/// What is stored for a bin that is NULL.
pub const NULL_BIN: i64 = i64::MAX;

/// A route from this node says that a shard may have committed keys which the coordinator did not.
pub const IN_DOUBT: i64 = i64::MIN;

/// The key has a random part, so that two writers who add the same route never wait for each other.
pub fn table() -> StateTable {
    let columns =
        sql!("node int8, bin_id int8, id uuid DEFAULT gen_random_uuid(), PRIMARY KEY (node, bin_id, id)");
    StateTable {
        part: Part::Routes,
        columns,
        comment: "sbp: the bins that may hold rows directly under a node, by the node's hash",
        uncompressed: None,
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Route {
    pub node: i64,
    pub bin: Option<i32>,
}

pub type Routes = BTreeSet<Route>;

const COMPLETE: Route = Route { node: 0, bin: Some(INBOX) };

impl Route {
    /// That which a row needs, if any.
    pub fn of_row(of: Type, parent: Option<Value>, bin: Option<i32>) -> Option<Self> {
        parent.filter(|_| bin != Some(INBOX)).map(|parent| Self { node: key_hash(of, parent), bin })
    }

    fn read(row: &mut Row) -> Self {
        Self { node: row.integer(0).unwrap_or(0), bin: row.integer(1).and_then(|bin| bin.try_into().ok()) }
    }

    fn stored_bin(self) -> i64 {
        self.bin.map_or(NULL_BIN, i64::from)
    }

    fn is_it(self) -> Sql {
        let [node, bin] = [self.node, self.stored_bin()].map(|number| Parameter::integer(Some(number)));
        sql!("node = {node} AND bin_id = {bin}", node, bin)
    }
}

fn listed(routes: &Routes) -> Sql {
    sql!(
        "unnest({nodes}, {bins}) AS given (node, bin_id)",
        nodes = Parameter::words(pg_sys::INT8OID, routes.iter().map(|route| route.node)),
        bins = Parameter::words(pg_sys::INT8OID, routes.iter().map(|route| route.stored_bin()))
    )
}

pub struct RouteTable<'a> {
    record: &'a Record,
    table: Table,
}

impl Record {
    pub fn routes(&self) -> Option<RouteTable<'_>> {
        self.state(Part::Routes).map(|table| RouteTable { record: self, table })
    }

    /// Has the snapshots that are older than this transaction do without routes.
    pub fn outdate_snapshots(&self) {
        if let Some(routes) = self.routes().filter(|routes| routes.is_complete(Snapshot::Latest)) {
            routes.set_complete(false);
            routes.set_complete(true);
        }
    }
}

impl RouteTable<'_> {
    /// For a run, beside which no route is deleted.
    pub fn add(&self, routes: &Routes) {
        if !routes.is_empty() {
            self.record.write(sql!(
                "INSERT INTO {routes} SELECT * FROM {given}
                 WHERE NOT EXISTS (SELECT FROM {routes} r WHERE r.node = given.node \
                 AND r.bin_id = given.bin_id OFFSET 0)",
                routes = self.table,
                given = listed(routes)
            ));
        }
    }

    pub fn all(&self) -> Routes {
        let all = self.record.read(
            Snapshot::Latest,
            sql!("SELECT node, bin_id FROM {routes}", routes = self.table),
            Route::read,
        );
        all.into_iter().filter(|&route| route.bin != Some(INBOX)).collect()
    }

    pub fn is_checked(&self, directory: Oid) -> bool {
        self.has(Route { node: directory.to_u32().into(), ..COMPLETE }, Snapshot::Latest)
    }

    pub fn set_checked(&self, directory: Oid) {
        self.add(&Routes::from([Route { node: directory.to_u32().into(), ..COMPLETE }]));
    }

    pub fn has_doubts(&self) -> bool {
        let query = sql!(
            "SELECT FROM {routes} WHERE node = {node}",
            routes = self.table,
            node = Parameter::integer(Some(IN_DOUBT))
        );
        !self.record.read(Snapshot::Latest, query, |_| ()).is_empty()
    }

    pub fn is_complete(&self, view: Snapshot) -> bool {
        self.has(COMPLETE, view)
    }

    fn has(&self, route: Route, view: Snapshot) -> bool {
        let query = sql!("SELECT FROM {routes} WHERE {is_it}", routes = self.table, is_it = route.is_it());
        !self.record.read(view, query, |_| ()).is_empty()
    }

    pub fn set_complete(&self, is_complete: bool) {
        if is_complete {
            return self.add(&Routes::from([COMPLETE]));
        }
        self.record.write(sql!(
            "DELETE FROM {routes} WHERE {is_it}",
            routes = self.table,
            is_it = COMPLETE.is_it()
        ));
    }

    /// Locks those that no writer has locked, and deletes the ones that `needed` then leaves out. Every
    /// writer that relied on one has committed by that time, and later ones wait.
    pub fn prune(&self, candidates: &Routes, needed: impl FnOnce() -> Routes) {
        let lock = sql!(
            "SELECT node, bin_id, r.ctid FROM {given} JOIN {routes} r USING (node, bin_id) FOR UPDATE OF r SKIP LOCKED",
            given = listed(candidates),
            routes = self.table
        );
        let locked = self
            .record
            .read(Snapshot::Latest, lock, |row| (Route::read(row), row.get(2).map(|it| it.bytes().to_vec())));
        let needed = needed();
        let unused = locked
            .iter()
            .filter(|it| !needed.contains(&it.0))
            .filter_map(|it| it.1.as_deref().map(Value::Bytes));
        let places = Parameter::array(Type::of(pg_sys::TIDOID), unused);
        self.record.write(sql!(
            "DELETE FROM {routes} WHERE ctid = ANY ({places})",
            routes = self.table,
            places
        ));
    }
}
