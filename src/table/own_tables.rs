//! The tables that sbp keeps beside a table, and their guard.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;

use super::access::Access;
use super::catalog::relation::Table;
use super::problems::problem;
use crate::pg::grants::Grants;
use crate::pg::{self, Name, Role, Sql, objects, sql, system};

/// The trigger on each of them.
pub const GUARD: &str = "guard";

pub fn make(beside: &Table, ending: &str, columns: Sql, comment: &str) -> Table {
    let stem = Name::new(&format!("_sbp_{}", beside.name));
    let table = pg::with_borrowed_rights(|| {
        let create = |name| sql!("CREATE TABLE {name} ({columns})", name, columns);
        let table = beside.make_beside(&stem, &format!("_{ending}"), create);
        Grants::default().store(table.oid, table.owner);
        let events = sql!("BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON {table}", table);
        let guard = sql!("{events} EXECUTE FUNCTION sbp_internal.guard_state()", events);
        table.add_trigger(
            sql!("TRIGGER"),
            &Name::new(GUARD),
            guard,
            "only the owner may change a layout's state",
        );
        table
    });
    table.keep_on(&table.triggers());
    pg::edit::set_owner(table.oid, beside.owner);
    let table = Table::get(table.oid);
    table.object().set_comment(Some(&Name::new(comment)));
    tie_to_extension(table.object());
    Access::locked(beside).give_to_state(&table);
    table
}

/// Has DROP EXTENSION drop it.
pub fn tie_to_extension(object: pg::Object) {
    object.drop_with(pg::Object::new(
        system::EXTENSION,
        objects::find_extension(c"sbp").expect("its function is running"),
    ));
}

/// For the trigger on each of these tables.
pub fn guard(table: Oid) {
    let table = Table::get(table);
    if !Role::current().inherits(table.owner) {
        let hint = "It holds the state of a layout, which only its owner can change.";
        problem(ERRCODE_INSUFFICIENT_PRIVILEGE, format!("permission denied for table {}", table.name), hint)
            .raise()
    }
}
