//! Brings a layout's routes in line with its rows, and turns routing on and off.

use pgrx::pg_sys::Oid;

use crate::layout::opened::Layout;
use crate::layout::record::Record;
use crate::layout::state::routes::{Route, Routes};
use crate::pg::{Failure, Row, Snapshot, Sql, sql, transaction};
use crate::table::keys::mend::{self, Mended};
use crate::table::keys::{Directory, Seal};
use crate::table::{INBOX, Table};

impl Layout {
    /// Whether routing is on.
    pub fn routes_hold(&self) -> bool {
        self.keys_are_sealed() && self.routes_are_sealed()
    }

    /// Whether the table's key directory has its seal, if there is such a directory.
    pub fn keys_are_sealed(&self) -> bool {
        Directory::of(self.table.oid).is_none_or(|directory| directory.seal == Seal::Intact)
    }

    /// Whether every row has its route, and the triggers will see to those of later rows.
    fn routes_are_sealed(&self) -> bool {
        self.triggers_are_current()
            && self.routes().is_some_and(|routes| routes.is_complete(Snapshot::Latest))
    }

    /// Turns routing off if the triggers may have missed a write. Call this before giving marks that some partition
    /// may not have earned, because those would hide that the triggers were not current.
    pub fn turn_routing_off_unless_current(&self) {
        if let Some(routes) = self.routes()
            && !self.triggers_are_current()
        {
            routes.set_complete(false);
        }
    }

    /// The routes that are needed by the rows which meet a condition.
    pub fn routes_of_rows(&self, condition: Sql) -> Routes {
        self.routes_of_rows_in(&self.table, condition)
    }

    /// The routes that are needed by the rows which meet a condition, in the leaf table or in one partition.
    pub(super) fn routes_of_rows_in(&self, table: &Table, condition: Sql) -> Routes {
        let query = sql!(
            "SELECT DISTINCT {parent}, {bin} FROM {table}
             WHERE ({bin} @<> {inbox} OR {bin} IS NULL) AND {condition}",
            parent = self.parent.name,
            bin = self.bin.name,
            table,
            inbox = INBOX,
            condition
        );
        let mut routes = Routes::new();
        query.under(Snapshot::Latest).planned_with(&[(c"row_security", "off")]).scan(&[], |row: &mut Row| {
            let bin = row.get(1).and_then(|bin| bin.word().try_into().ok());
            if let Some(route) = Route::of_row(self.parent.of, row.get(0), bin) {
                routes.insert(route);
            }
        });
        routes
    }

    /// Adds the routes that are missing, and returns those that seem unused. `needed` must have been read
    /// after the triggers were last installed. Without it, the needed routes are read here.
    pub fn refresh_routes(&self, needed: Option<Routes>) -> Routes {
        let Some(routes) = self.routes() else { return Routes::new() };
        let known = routes.all();
        let needed = needed.unwrap_or_else(|| self.routes_of_rows(sql!("true")));
        routes.add(&(&needed - &known));
        &known - &needed
    }

    /// Refreshes the routes and turns routing on, if it is off. A transaction that keeps its snapshot could have
    /// rows in it that are gone, so then routing waits for a run.
    pub fn route_if_possible(&self) {
        if self.table.is_partitioned()
            && !self.routes_are_sealed()
            && self.triggers_are_current()
            && !transaction::keeps_its_snapshot()
            && self.table.outdated_shard().is_none()
        {
            self.refresh_routes(None);
            self.turn_routing_on();
        }
    }

    /// Says that the routes are complete. They must have been refreshed since the triggers were last installed.
    pub fn turn_routing_on(&self) {
        if let Some(routes) = self.routes() {
            routes.set_complete(true);
        }
    }

    /// Deletes the routes that seemed unused, if they still are. Call it in a transaction of its own, because a
    /// shard's snapshot lasts for the whole of one.
    pub fn prune_routes(&self, unused: &Routes) {
        if let Some(routes) = self.routes() {
            routes.prune(unused, || self.routes_of_rows(self.in_bins(unused.iter().map(|route| route.bin))));
        }
    }
}

/// Keeps older snapshots from relying on a table's key directory, in which they may not see the entry of each row.
pub fn directory_has_changed(table: Oid) {
    if let Some(record) = Record::on_table(table) {
        record.outdate_snapshots();
    }
}

/// Makes a table's key directory true, and seals it. The error says that some rows have duplicate keys.
pub fn mend_directory(table: &Table) -> Result<(), Failure> {
    match mend::mend(table) {
        Mended::Needlessly => {}
        Mended::Wholly => directory_has_changed(table.oid),
        Mended::ButForDuplicates(duplicates) => return Err(duplicates),
    }
    Ok(())
}
