//! Checks that the result of a function can hold the keys of the leaves.

use pgrx::PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH;

use crate::packing::resolve::Request;
use crate::pg::{Failure, Kind, Type};

/// Refuses keys that a `bigint` result cannot hold.
pub fn require_integer_keys(request: &Request, function: &str) {
    if request.leaves().id.of.kind != Kind::Integer {
        refuse_keys(request, function, format!("{function} needs integer keys"))
    }
}

/// Refuses to return the keys as a type that makes no sense of them.
pub fn require_id_type(request: &Request, function: &str, wanted: Type) {
    let keys = request.leaves().id.of;
    let is_convertible = keys.kind == Kind::Text
        || wanted.kind == Kind::Text
        || keys.casts_implicitly_to(wanted)
        || wanted.casts_implicitly_to(keys);
    if !is_convertible {
        let message = format!("{function}_as cannot return these keys as type {}", wanted.name());
        refuse_keys(request, function, message)
    }
}

/// Raises an error whose hint spells out the call that works.
fn refuse_keys(request: &Request, function: &str, message: String) -> ! {
    let leaves = request.leaves();
    let table = &request.tree.name;
    let column = &leaves.id.name.text;
    let key_type = leaves.id.of.name();
    Failure::new(ERRCODE_DATATYPE_MISMATCH, message)
        .detail(format!("Column \"{column}\" of relation \"{}\" has type {key_type}.", leaves.name))
        .hint(format!("Call {function}_as(NULL::{key_type}, '{table}', ...) with the same arguments."))
        .raise()
}
