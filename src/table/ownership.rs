//! Checks that the caller may act as the owner of a table.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;

use super::catalog::relation::Table;
use super::problems::problem;
use crate::pg::{Failure, Lock, Role};

/// A search path on which the caller's temporary objects hide none of another role's.
pub fn with_temporary_last(path: &str) -> String {
    if path.trim().is_empty() { "pg_temp".into() } else { format!("{path}, pg_temp") }
}

pub fn require_role(role: Role) {
    if !Role::current().can_become(role) {
        let message = format!("must be able to SET ROLE {role}");
        problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, "Connect as the table's owner.").raise()
    }
}

/// A table that the caller owns, checked before it is locked and again after.
pub fn own_table(table: Option<Oid>, lock: Lock) -> Table {
    let checked = || {
        let Some(table) = table.and_then(Table::find) else {
            Failure::invalid("the table must not be null, and must exist").hint("Name a table.").raise()
        };
        if !Role::current().inherits(table.owner) {
            problem(
                ERRCODE_INSUFFICIENT_PRIVILEGE,
                format!("must be owner of table {table}"),
                "Connect as its owner.",
            )
            .raise()
        }
        require_role(table.owner);
        table
    };
    lock.take(checked().oid);
    checked()
}
