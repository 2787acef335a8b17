//! Keeps a layout's routes true.
//!
//! Triggers add a row's route in the command that writes the row, so any snapshot that sees the row sees
//! the route. Routes name a row's own parent only, and lookups descend the tree as it is, so moving a category
//! changes nothing here.
//!
//! The triggers are ENABLE ALWAYS on each partition but not on the table. A partition loses that *mark* when it
//! is detached or its triggers are disabled, even if that is undone, and lookups then read every bin until a
//! run has found the rows that were written meanwhile.

use foldhash::HashSet;
use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::{self, Oid};

use super::opened::Layout;
use super::record::{Part, Record};
use super::state::route_index::RouteIndex;
use super::state::routes::{Route, RouteTable, Routes};
use crate::pg::objects::internal_function;
use crate::pg::{Call, Literal, Lock, Name, Row, Snapshot, Sql, Type, Value, sql, system, transaction};
use crate::table::keys::{Directory, mend, triggers};
use crate::table::registry::table_registry;
use crate::table::{Attribute, INBOX, Partition, Table, children, problem};

/// The most routes that a statement remembers having noted.
pub const REMEMBERED: usize = 1 << 16;

/// For the rows that one statement writes in one partition.
struct Statement {
    partition: Oid,
    is_remote: bool,
    routes: Option<RouteIndex>,
    noted: HashSet<Route>,
}

/// The condition of the routing triggers, which gets a row's partition, parent and bin as the row is written.
pub fn route_row(call: &mut Call) {
    let partition = call.written_table();
    let start = || {
        let record = Record::above(partition).inspect(refuse_older_snapshot);
        record
            .as_ref()
            .and_then(|it| it.part(Part::Routes))
            .inspect(|&routes| Lock::RowExclusive.take(routes));
        let is_remote = crate::pg::objects::kind_of(partition) == b'f';
        Statement {
            partition,
            is_remote,
            routes: record.as_ref().and_then(RouteIndex::of),
            noted: HashSet::default(),
        }
    };
    let (statement, of) = (call.memo(start), call.type_of(1));
    if statement.noted.len() == REMEMBERED || statement.partition != partition {
        *statement = start();
    }
    let bin = call.value(2, Type::of(pg_sys::INT8OID)).and_then(|bin| bin.word().try_into().ok());
    if let Some(route) =
        Route::of_row(of, call.value(1, of), bin).filter(|&route| statement.noted.insert(route))
    {
        statement.routes.inspect(|routes| routes.note(route, statement.is_remote));
    }
}

/// For a routing trigger that fires, as only one of an earlier release does. The write goes ahead, and routing is off
/// until a run has mended it.
pub fn turn_off(partition: Oid) {
    Record::above(partition).as_ref().and_then(Record::routes).inspect(|routes| routes.set_complete(false));
}

fn refuse_older_snapshot(record: &Record) {
    let is_unseen = |routes| system::CLASS.as_of_caller().one(routes, |_| ()).is_none();
    if transaction::keeps_its_snapshot() && record.part(Part::Routes).is_some_and(is_unseen) {
        let message = "could not serialize access due to a layout that is newer than this transaction";
        problem(ERRCODE_T_R_SERIALIZATION_FAILURE, message, "Retry the transaction.").raise()
    }
}

fn is_marked(partition: Oid, function: Oid) -> bool {
    let is_mark =
        |entry: &system::Entry| entry.oid(c"tgfoid") == function && entry.letter(c"tgenabled") == b'A';
    system::TRIGGERS.all(&[partition], is_mark).into_iter().filter(|&is_mark| is_mark).count() >= 2
}

/// For a partition whose rows all have routes, or while the routes are not said to be complete.
pub fn mark(partition: &Table) {
    partition.keep_on(&partition.triggers_calling(internal_function(c"route_row")));
    triggers::install_on_partition(partition);
}

pub fn remove_triggers(table: &Table) {
    table
        .triggers_calling(internal_function(c"route_row"))
        .iter()
        .for_each(|trigger| table.drop_trigger(trigger));
}

impl Layout {
    fn is_watched_by(&self, arguments: &[Name]) -> bool {
        arguments.iter().eq([&self.parent.name, &self.bin.name])
    }

    /// Whether the table's own triggers are on, and watch the columns that now have the layout's names.
    fn triggers_watch(&self) -> bool {
        let triggers = self.table.triggers_calling(internal_function(c"route_row"));
        let watches = |trigger: Oid, column: i64| {
            let is_it = |entry: &system::Entry| {
                entry.oid(c"refobjid") == self.table.oid && entry.number(c"refobjsubid") == column
            };
            system::DEPENDENCIES.all(&[system::TRIGGER.class(), trigger], is_it).contains(&true)
        };
        triggers.len() == 2
            && triggers.iter().all(|it| it.state == b'O' && self.is_watched_by(&it.arguments))
            && triggers
                .iter()
                .any(|it| watches(it.oid, self.parent.number) && watches(it.oid, self.bin.number))
    }

    /// Whether the triggers have seen every write since they were last installed.
    pub fn triggers_are_current(&self) -> bool {
        let function = internal_function(c"route_row");
        self.triggers_watch()
            && children(self.table.oid).into_iter().all(|it| is_marked(it, function))
            && Directory::of(self.table.oid).map_or(!triggers::exist(&self.table), |it| triggers::are_on(&it))
    }

    /// Whether they are those of 0.1.0, which the update replaces only if they are otherwise in order.
    pub fn has_old_triggers(&self) -> bool {
        let needs = |trigger: Oid| {
            let is_function = |entry: &system::Entry| entry.oid(c"refclassid") == system::PROCEDURE.class();
            system::DEPENDENCIES
                .all(&[system::TRIGGER.class(), trigger], is_function)
                .into_iter()
                .filter(|&is| is)
                .count()
        };
        self.table
            .triggers_calling(internal_function(c"route_row"))
            .iter()
            .any(|trigger| needs(trigger.oid) < 2)
    }

    pub fn routes_hold(&self) -> bool {
        self.triggers_are_current()
            && self.routes().is_some_and(|routes| routes.is_complete(Snapshot::Latest))
    }

    /// Routing is then off until the routes are refreshed.
    pub fn install_triggers(&self) {
        self.replace_triggers();
        self.routes().inspect(|routes| routes.set_complete(false));
    }

    pub fn replace_triggers(&self) {
        let same = |column: &Attribute| {
            let [old, new] = [sql!("OLD."), sql!("NEW.")].map(|row| column.operand(Some(row)));
            sql!("{old} {equals} {new}", old, equals = column.of.equals(), new)
        };
        // Not UPDATE OF, which would miss a change that another trigger makes.
        let changed =
            sql!(" AND ({parent} AND {bin}) IS NOT TRUE", parent = same(&self.parent), bin = same(&self.bin));
        for (name, event, more) in
            [("sbp_route_insert", sql!("INSERT"), None), ("sbp_route_update", sql!("UPDATE"), Some(changed))]
        {
            let definition = sql!(
                "AFTER {event} ON {table} FOR EACH ROW 
                 WHEN ((NEW.{bin} @= {inbox}) IS NOT TRUE{more} \
                 AND sbp_internal.keep_route(NEW.tableoid, NEW.{parent}, NEW.{bin}))
                 EXECUTE FUNCTION sbp_internal.route_row({parent_name}, {bin_name})",
                event,
                table = self.table,
                bin = self.bin.name,
                inbox = INBOX,
                more,
                parent = self.parent.name,
                parent_name = Literal::name(&self.parent.name),
                bin_name = Literal::name(&self.bin.name)
            );
            let name = Name::new(name);
            self.table.add_trigger(
                sql!("OR REPLACE TRIGGER"),
                &name,
                definition,
                "tells sbp which bins hold rows under each node",
            );
            self.table.alter(sql!("ENABLE TRIGGER {name}", name));
        }
        if Directory::of(self.table.oid).is_some() {
            triggers::install(&self.table);
        }
        self.table.partitions().iter().for_each(|partition| mark(&partition.table));
    }

    /// The routes that the rows which meet a condition need.
    pub fn routes_of_rows(&self, condition: Sql) -> Routes {
        let query = sql!(
            "SELECT DISTINCT {parent}, {bin} FROM {table} WHERE ({bin} @<> {inbox} OR {bin} IS NULL) AND {condition}",
            parent = self.parent.name,
            bin = self.bin.name,
            table = self.table,
            inbox = INBOX,
            condition
        );
        let mut routes = Routes::new();
        query.under(Snapshot::Latest).planned_with(&[(c"row_security", "off")]).scan(&[], |row: &mut Row| {
            let bin = row.get(1).map(Value::word).and_then(|bin| bin.try_into().ok());
            routes.extend(Route::of_row(self.parent.of, row.get(0), bin));
        });
        routes
    }

    /// Adds the routes that are missing, and returns those that seem unused. `needed` must have been read
    /// after the triggers were last installed, or else they are read now.
    pub fn refresh_routes(&self, needed: Option<Routes>) -> Routes {
        let Some(routes) = self.routes() else { return Routes::new() };
        let (known, needed) = (routes.all(), needed.unwrap_or_else(|| self.routes_of_rows(sql!("true"))));
        routes.add(&(&needed - &known));
        &known - &needed
    }

    /// This transaction's own snapshot could have rows that are gone, so then routing waits for a run.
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
        let is_checked = |routes: &RouteTable| {
            table_registry().directory_of(self.table.oid).is_none_or(|it| routes.is_checked(it))
        };
        self.routes().is_some_and(|routes| routes.is_complete(Snapshot::Latest) && is_checked(&routes))
    }

    /// Turns routing on or off, once the routes are refreshed.
    pub fn vouch(&self, keys_are_true: bool) {
        if let Some(routes) = self.routes() {
            routes.set_complete(keys_are_true);
            table_registry().directory_of(self.table.oid).inspect(|&directory| routes.set_checked(directory));
        }
    }

    /// In a transaction of its own, because a shard's snapshot lasts for the whole of one.
    pub fn prune_routes(&self, unused: &Routes) {
        let needed = || self.routes_of_rows(self.in_bins(unused.iter().map(|route| route.bin)));
        self.routes().inspect(|routes| routes.prune(unused, needed));
    }
}

/// A snapshot that is older than a table's key directory sees no entry in it, and so must not rely on them.
pub fn directory_is_rebuilt(table: Oid) {
    if let Some(record) = Record::on_table(table) {
        record.outdate_snapshots();
    }
}

/// Makes a table's key directory again if it is lost or wrong.
pub fn mend_directory(table: &Table) {
    if mend::mend(table) {
        directory_is_rebuilt(table.oid);
    }
}

/// For a directory's guard: someone who may is writing it by hand.
pub fn written_by_hand(store: Oid) {
    let record = table_registry().table_of_directory(store).and_then(Record::on_table);
    record.as_ref().and_then(Record::routes).inspect(|routes| routes.set_complete(false));
}

/// A new key can commit on a shard and fail here. Lookups must then find it, and a run must enter it.
pub fn doubt_keys(partition: Oid) {
    let routes = Record::above(partition).as_ref().and_then(RouteIndex::of);
    let bin = Partition::find(partition).and_then(|it| it.bins().next());
    routes.zip(bin).inspect(|(routes, bin)| routes.doubt(*bin));
}
