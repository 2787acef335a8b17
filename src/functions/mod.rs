//! The functions that `sql/` declares, one file for each kind of answer.

mod bin_map;
mod dispersal;
mod estimates;
mod events;
mod layouts;
mod node_dispersal;
mod partition;
mod rebalance;
mod report;
mod routing;
mod treemap;
mod triggers;

use pgrx::PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH;

use crate::packing::resolve::Request;
use crate::pg::{Failure, Kind, Type};

/// Refuses keys that a `bigint` result cannot hold.
pub fn require_integer_keys(request: &Request, function: &str) {
    if request.leaves().id.of.kind != Kind::Integer {
        wrong_keys(request, function, format!("{function} needs integer keys"))
    }
}

/// Refuses to return the keys as a type that makes no sense of them.
pub fn require_id_type(request: &Request, function: &str, wanted: Type) {
    let keys = request.leaves().id.of;
    let convertible = [keys.kind, wanted.kind].contains(&Kind::Text)
        || keys.casts_implicitly_to(wanted)
        || wanted.casts_implicitly_to(keys);
    if !convertible {
        wrong_keys(
            request,
            function,
            format!("{function}_as cannot return these keys as type {}", wanted.name()),
        )
    }
}

/// Spells out the call that works.
fn wrong_keys(request: &Request, function: &str, message: String) -> ! {
    let leaves = request.leaves();
    let (table, key_type) = (&request.tree.name, leaves.id.of.name());
    Failure::new(ERRCODE_DATATYPE_MISMATCH, message)
        .detail(format!(
            "Column \"{}\" of relation \"{}\" has type {key_type}.",
            leaves.id.name.text, leaves.name
        ))
        .hint(format!("Call {function}_as(NULL::{key_type}, '{table}', ...) with the same arguments."))
        .raise()
}
