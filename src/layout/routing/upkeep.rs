//! Brings a layout's routes in line with its rows, and turns routing on and off.

use pgrx::pg_sys::Oid;

use crate::layout::opened::Layout;
use crate::layout::record::Record;
use crate::layout::state::routes::{Route, Routes};
use crate::pg::{Row, Snapshot, Sql, sql, transaction};
use crate::table::keys::mend;
use crate::table::registry::table_registry;
use crate::table::{INBOX, Table};

impl Layout {
    /// Whether routing is on.
    pub fn routes_hold(&self) -> bool {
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
        let query = sql!(
            "SELECT DISTINCT {parent}, {bin} FROM {table}
             WHERE ({bin} @<> {inbox} OR {bin} IS NULL) AND {condition}",
            parent = self.parent.name,
            bin = self.bin.name,
            table = self.table,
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
            && !self.routes_hold()
            && !transaction::keeps_its_snapshot()
            && self.table.outdated_shard().is_none()
        {
            self.refresh_routes(None);
            self.vouch(mend::differences(&self.table).is_empty());
        }
    }

    /// Whether the key directory has been compared with the rows, and only its triggers have written it since. A
    /// restore may have left rows out, and so gives it another OID.
    pub fn keys_are_vouched_for(&self) -> bool {
        let Some(routes) = self.routes() else { return false };
        routes.is_complete(Snapshot::Latest)
            && table_registry().directory_of(self.table.oid).is_none_or(|store| routes.is_checked(store))
    }

    /// Turns routing on or off once the routes are refreshed, and records that the key directory was checked.
    pub fn vouch(&self, keys_are_true: bool) {
        let Some(routes) = self.routes() else { return };
        routes.set_complete(keys_are_true);
        if let Some(directory) = table_registry().directory_of(self.table.oid) {
            routes.set_checked(directory);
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

/// Keeps older snapshots from relying on a table's new key directory, in which they see no entry.
pub fn directory_is_rebuilt(table: Oid) {
    if let Some(record) = Record::on_table(table) {
        record.outdate_snapshots();
    }
}

/// Makes a table's key directory again if it is lost or wrong.
pub fn mend_directory(table: &Table) {
    let is_rebuilt = mend::mend(table);
    if is_rebuilt {
        directory_is_rebuilt(table.oid);
    }
}
