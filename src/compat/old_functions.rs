//! The functions that the PL/pgSQL of 0.1.0 calls to manage and run a layout.

use pgrx::PgSqlErrorCode::{ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_INSUFFICIENT_PRIVILEGE};
use pgrx::pg_sys::{self, Datum, Oid};
use serde_json::Value as Json;

use crate::layout::request;
use crate::packing::resolve::{Link, Purpose, Request};
use crate::pg::{
    Call, Cell, Failure, InternalLock, Lock, LockPurpose, Role, Row, Snapshot, Sql, Type, sql_function,
};
use crate::table::Table;

sql_function!(sbp_resolve, |call| {
    let request = Request::new(call, 0, Purpose::Rebalance);
    if let Link::Path(_) = request.tree.link {
        let message = "layouts of version 0.1.0 do not take option \"path_col\"";
        Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, message).hint("Run ALTER EXTENSION sbp UPDATE.").raise()
    }
    call.parsed(pg_sys::JSONBOID, &Json::Object(request::columns(&request)).to_string())
});

sql_function!(sbp_as_owner, |call| query_as_owner(call, Snapshot::Transaction));

sql_function!(sbp_read_as_owner, |call| query_as_owner(call, Snapshot::Caller));

sql_function!(sbp_hold_run_lock, |call| {
    let lock = old_run_lock(own_table(call).oid);
    if call.boolean(1) == Some(true) {
        return lock.try_hold().into();
    }
    lock.release();
    true.into()
});

sql_function!(sbp_hold_table_lock, |call| {
    let table = own_table(call).oid;
    if call.boolean(1) == Some(true) {
        Lock::AccessExclusive.hold(table);
    } else {
        Lock::AccessExclusive.release(table);
    }
    Datum::null()
});

/// The lock that a run of 0.1.0 holds. It is on the leaf table, because such a layout has no anchor.
pub fn old_run_lock(leaf_table: Oid) -> InternalLock {
    InternalLock::on(LockPurpose::Run, leaf_table)
}

/// Runs the query in the second argument as the owner of the table in the first, and returns its lines of text.
fn query_as_owner(call: &mut Call, snapshot: Snapshot) -> Datum {
    let owner = own_table(call).owner;
    let text = Type::of(pg_sys::TEXTOID);
    let query = call.value(1, text).map(|query| Sql::quoted(query.bytes().to_vec())).unwrap_or_default();
    call.rows(|rows| {
        let pass_on =
            |row: &mut Row| rows.push([row.get(0).map_or(Cell::Null, |line| Cell::Typed(text, line))]);
        owner.run(&[], || query.under(snapshot).scan(&[text], pass_on));
    })
}

/// The table in the first argument. Raises an error unless the caller could SET ROLE to its owner.
fn own_table(call: &Call) -> Table {
    let table = Table::get(call.oid(0).unwrap_or_default());
    if !Role::current().can_become(table.owner) {
        Failure::new(ERRCODE_INSUFFICIENT_PRIVILEGE, format!("must be owner of table {table}"))
            .hint("Connect as its owner.")
            .raise()
    }
    table
}
