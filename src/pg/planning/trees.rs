//! Makes pieces of query trees, in the current context.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use crate::pg::runtime::boundary::server;
use crate::pg::sql::builder::Sql;

/// A variable for a column of a table, which has the number `entry` in its query's range table.
pub(in crate::pg) fn column_variable(table: Oid, entry: i32, number: i16) -> *mut pg_sys::Var {
    let mut of = Oid::INVALID;
    let mut modifier = 0;
    let mut collation = Oid::INVALID;
    // SAFETY: the catalog lookup raises an error if the table has no such column.
    unsafe {
        pg_sys::get_atttypetypmodcoll(table, number, &mut of, &mut modifier, &mut collation);
        pg_sys::makeVar(entry, number, of, modifier, collation, 0)
    }
}

/// The rewritten query for a text whose parameters have these types.
///
/// # Safety
/// The text is one SELECT, which parses and rewrites to one query.
pub(super) unsafe fn rewritten_query(sql: &Sql, parameter_types: &[Oid]) -> *mut pg_sys::Query {
    let (text, _) = sql.render();
    let types = parameter_types.as_ptr();
    let count = parameter_types.len() as i32;
    unsafe {
        let parsed = pg_sys::list_nth(pg_sys::pg_parse_query(text.as_ptr()), 0).cast();
        let queries =
            server!(pg_analyze_and_rewrite_fixedparams(parsed, text.as_ptr(), types, count, null_mut()));
        pg_sys::list_nth(queries, 0).cast()
    }
}
