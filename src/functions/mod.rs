//! The functions that `sql/functions.sql` declares, one file for each kind of answer.

mod dispersal;
mod partition;

use pgrx::PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH;

use crate::pg::{Failure, Kind};
use crate::resolve::Request;

/// Refuses keys that a `bigint` result cannot hold, and spells out the call that can.
fn require_integer_keys(request: &Request, function: &str) {
    let leaves = request.leaves();
    if leaves.id.of.kind != Kind::Integer {
        let (table, key_type) = (&request.tree.name, leaves.id.of.name());
        Failure::new(ERRCODE_DATATYPE_MISMATCH, format!("{function} needs integer keys"))
            .detail(format!(
                "Column \"{}\" of relation \"{}\" has type {key_type}.",
                leaves.id.name.text, leaves.name
            ))
            .hint(format!("Call {function}_as(NULL::{key_type}, '{table}', ...) with the same arguments."))
            .raise()
    }
}
