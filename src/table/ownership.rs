//! Acting as the owner of a table, and the checks that the caller may.

use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use pgrx::pg_sys::Oid;

use super::catalog::relation::Table;
use super::problems::problem;
use crate::pg::{Failure, Lock, Role, settings};

/// Locks a table that the caller owns. The ownership is checked before the table is locked, and again after.
pub fn own_table(table: Option<Oid>, lock: Lock) -> Table {
    lock.take(require_owner(table).oid);
    require_owner(table)
}

fn require_owner(table: Option<Oid>) -> Table {
    let Some(table) = table.and_then(Table::find) else {
        Failure::invalid("the table must not be null, and must exist").hint("Name a table.").raise()
    };
    if !Role::current().inherits(table.owner) {
        let message = format!("must be owner of table {table}");
        problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, "Connect as its owner.").raise()
    }
    require_role(table.owner);
    table
}

/// Raises an error unless the caller may SET ROLE to this one.
pub fn require_role(role: Role) {
    if !Role::current().can_become(role) {
        let message = format!("must be able to SET ROLE {role}");
        problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, "Connect as the table's owner.").raise()
    }
}

/// Runs `work` as the owner of a table, on the caller's search path and with no default tablespace.
pub fn run_as_owner<T>(table: &Table, work: impl FnOnce() -> T) -> T {
    let path = with_temporary_last(&settings::get(c"search_path"));
    table.owner.run(&[(c"search_path", &path), (c"default_tablespace", "")], work)
}

/// A search path on which the caller's temporary objects hide none of another role's.
pub fn with_temporary_last(path: &str) -> String {
    if path.trim().is_empty() { "pg_temp".into() } else { format!("{path}, pg_temp") }
}
