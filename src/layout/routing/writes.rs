//! What triggers do to the routes as the application writes rows.

use foldhash::HashSet;
use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::{self, Oid};

use crate::layout::record::{Part, Record};
use crate::layout::state::route_index::RouteIndex;
use crate::layout::state::routes::Route;
use crate::pg::{Call, Lock, Name, Trigger, Type, Value, Version, objects, settings, system, transaction};
use crate::table::catalog::relation::FOREIGN_TABLE;
use crate::table::{INBOX, Partition, problem};

/// The most routes that a statement remembers having noted.
pub const REMEMBERED: usize = 1 << 16;

/// What [`route_row`] keeps between the rows that one statement writes in one partition.
struct Statement {
    partition: Oid,
    is_remote: bool,
    routes: Option<RouteIndex>,
    noted: HashSet<Route>,
}

impl Statement {
    /// Finds and locks the table of routes.
    fn start(partition: Oid) -> Self {
        let record = Record::above(partition);
        if let Some(routes) = record.as_ref().and_then(|record| record.part(Part::Routes)) {
            refuse_older_snapshot(routes);
            Lock::RowExclusive.take(routes);
        }
        Self {
            partition,
            is_remote: objects::kind_of(partition) == FOREIGN_TABLE,
            routes: record.as_ref().and_then(RouteIndex::of),
            noted: HashSet::default(),
        }
    }
}

/// Raises a serialization failure if the transaction keeps a snapshot that is older than the table of routes.
fn refuse_older_snapshot(routes: Oid) {
    if transaction::keeps_its_snapshot() && system::CLASS.as_of_caller().one(routes, |_| ()).is_none() {
        let message = "could not serialize access due to a layout that is newer than this transaction";
        problem(ERRCODE_T_R_SERIALIZATION_FAILURE, message, "Retry the transaction.").raise()
    }
}

/// Notes the route of a row as it is written. This is the condition of the routing triggers, and its arguments are
/// the row's partition, parent and bin.
pub fn route_row(call: &mut Call) {
    let partition = call.written_table();
    let statement = call.memo(|| Statement::start(partition));
    let parent_type = call.type_of(1);
    if statement.noted.len() == REMEMBERED || statement.partition != partition {
        *statement = Statement::start(partition);
    }

    let bin = call.value(2, Type::of(pg_sys::INT8OID)).and_then(|bin| bin.word().try_into().ok());
    let Some(route) = Route::of_row(parent_type, call.value(1, parent_type), bin) else { return };
    let is_new = statement.noted.insert(route);
    if is_new && let Some(routes) = statement.routes {
        routes.note(route, statement.is_remote);
    }
}

/// Turns routing off because a routing trigger has fired, as only one of an earlier release does. The write goes
/// ahead, and routing is off until a run has mended the trigger.
pub fn turn_off(partition: Oid) {
    if let Some(record) = Record::above(partition) {
        record.turn_routing_off();
    }
}

/// Does the work of the guard of the routes for one row, and says whether the write is to go ahead.
///
/// A route too many costs only a wasted read, and a restore of data alone brings those of rows on shards. But no route may
/// go, and only sbp may say that they are complete. A subscriber makes its own from its own rows.
pub fn admits_by_hand(trigger: &mut Trigger) -> bool {
    if !trigger.is_insert() || settings::is_replica() {
        return false;
    }
    let bin = trigger.field_named(&Name::new("bin_id")).and_then(|bin| trigger.get(Version::New, bin));
    bin != Some(Value::Word(INBOX.into()))
}

/// Puts the keys of a foreign partition in doubt, unless this transaction commits. A new key can commit on a shard
/// and fail here. Lookups must then find it, and a run must enter it in the key directory.
pub fn doubt_keys(partition: Oid) {
    let routes = Record::above(partition).as_ref().and_then(RouteIndex::of);
    let bin = Partition::find(partition).and_then(|partition| partition.bins().next());
    if let (Some(routes), Some(bin)) = (routes, bin) {
        routes.doubt(bin);
    }
}
