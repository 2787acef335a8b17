//! All that the library keeps for the scripts of earlier releases: the functions that 0.1.0's PL/pgSQL calls,
//! so that a database works between installing the files and ALTER EXTENSION, and the updates.

mod directories;
mod update;

use foldhash::HashSet;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Datum, Oid};
use serde_json::Value as Json;

use crate::layout::request;
use crate::layout::routing::REMEMBERED;
use crate::layout::state::routes::NULL_BIN;
use crate::packing::resolve::{Link, Purpose, Request};
use crate::pg::{
    Call, Cell, Failure, Field, InternalLock, Kind, Lock, Role, Row, Snapshot, Sql, Trigger, Type, Value,
    Version, call_privileged, sql_function,
};
use crate::table::{Table, key_hash};

const NOTE_ROUTE: &std::ffi::CStr =
    c"sbp_internal.note_route(pg_catalog.regclass, pg_catalog.int8, pg_catalog.int8)";
/// What `note_route` takes in place of a bin.
const COLUMNS_GONE: i64 = i64::MIN;

sql_function!(sbp_resolve, |call| {
    let request = Request::new(call, 0, Purpose::Rebalance);
    if let Link::Path(_) = request.tree.link {
        Failure::new(
            ERRCODE_FEATURE_NOT_SUPPORTED,
            "layouts of version 0.1.0 do not take option \"path_col\"",
        )
        .hint("Run ALTER EXTENSION sbp UPDATE.")
        .raise()
    }
    call.parsed(pg_sys::JSONBOID, &Json::Object(request::columns(&request)).to_string())
});

sql_function!(sbp_as_owner, |call| as_owner(call, Snapshot::Transaction));

sql_function!(sbp_read_as_owner, |call| as_owner(call, Snapshot::Caller));

/// The table in the first argument, if the caller could SET ROLE to its owner.
fn own_table(call: &Call) -> Table {
    let table = Table::get(call.oid(0).unwrap_or_default());
    if !Role::current().can_become(table.owner) {
        Failure::new(ERRCODE_INSUFFICIENT_PRIVILEGE, format!("must be owner of table {table}"))
            .hint("Connect as its owner.")
            .raise()
    }
    table
}

fn as_owner(call: &mut Call, view: Snapshot) -> Datum {
    let (owner, text) = (own_table(call).owner, Type::of(pg_sys::TEXTOID));
    let query = call.value(1, text).map(|query| Sql::quoted(query.bytes().to_vec())).unwrap_or_default();
    call.rows(|rows| {
        let pass_on =
            |row: &mut Row| rows.push([row.get(0).map_or(Cell::Null, |line| Cell::Typed(text, line))]);
        owner.run(&[], || query.under(view).scan(&[text], pass_on));
    })
}

pub fn run_lock(table: Oid) -> InternalLock {
    InternalLock::on(crate::pg::LockPurpose::Run, table)
}

sql_function!(sbp_hold_run_lock, |call| {
    let lock = run_lock(own_table(call).oid);
    if call.boolean(1) == Some(true) {
        return lock.try_hold().into();
    }
    lock.release();
    true.into()
});

sql_function!(sbp_hold_table_lock, |call| {
    Lock::AccessExclusive.hold(own_table(call).oid, call.boolean(1) == Some(true));
    Datum::null()
});

/// The parent and the bin, and the routes that it has noted.
type Statement = (Option<(Field, Field)>, HashSet<(i64, i64)>);

sql_function!(sbp_route_row, |call| {
    let mut trigger = Trigger::new(call);
    let (fields, noted): &mut Statement = trigger.memo(|| {
        (
            trigger.field(0).zip(trigger.field(1).filter(|bin| bin.of.kind == Kind::Integer)),
            HashSet::default(),
        )
    });
    let route = fields.map_or(Some((0, COLUMNS_GONE)), |(parent, bin)| {
        let bin = trigger.get(Version::New, bin).map_or(NULL_BIN, Value::word);
        trigger.get(Version::New, parent).map(|key| (key_hash(parent.of, key), bin))
    });
    if noted.len() == REMEMBERED {
        noted.clear();
    }
    if let Some((node, bin)) = route.filter(|&route| noted.insert(route)) {
        call_privileged(NOTE_ROUTE, [trigger.relation().to_u32().into(), node, bin]);
    }
    Datum::null()
});
