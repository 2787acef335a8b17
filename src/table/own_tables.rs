//! The state tables that sbp keeps beside a user's table, such as its key directory, and their guard.
//!
//! A state table is named `_sbp_<table>_<ending>`, has the schema and the owner of the user's table, and is dropped
//! with the extension.
//!
//! Its guard is a trigger named `guard`, which is ENABLE ALWAYS and calls `sbp_internal.guard_state()` before each
//! INSERT, UPDATE, DELETE or TRUNCATE statement. It refuses every role that lacks the owner's rights, whatever that
//! role was granted.

use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use pgrx::pg_sys::Oid;

use super::access::Access;
use super::catalog::relation::Table;
use super::problems::problem;
use crate::pg::grants::Grants;
use crate::pg::{self, Name, Object, Role, Sql, edit, objects, sql, system};

/// The name of the trigger that guards a state table.
pub const GUARD: &str = "guard";

/// Makes an empty state table beside a user's table.
pub fn make(beside: &Table, ending: &str, columns: Sql, comment: &str) -> Table {
    let stem = Name::new(&format!("_sbp_{}", beside.name));
    let table = pg::with_borrowed_rights(|| {
        let create = |name| sql!("CREATE TABLE {name} ({columns})", name, columns);
        let table = beside.make_beside(&stem, &format!("_{ending}"), create);
        Grants::default().store(table.oid, table.owner);
        add_guard(&table);
        table
    });
    table.keep_on(&table.triggers());
    edit::set_owner(table.oid, beside.owner);

    let table = Table::get(table.oid);
    table.object().set_comment(Some(&Name::new(comment)));
    tie_to_extension(table.object());
    Access::locked(beside).give_to_state(&table);
    table
}

fn add_guard(table: &Table) {
    let definition = sql!(
        "BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON {table} EXECUTE FUNCTION sbp_internal.guard_state()",
        table
    );
    let comment = "only the owner may change a layout's state";
    table.add_trigger(sql!("TRIGGER"), &Name::new(GUARD), definition, comment);
}

/// Has DROP EXTENSION drop an object.
pub fn tie_to_extension(object: Object) {
    let extension = objects::find_extension(c"sbp").expect("its function is running");
    object.drop_with(Object::new(system::EXTENSION, extension));
}

/// Does the work of the guard: raises an error unless the current role has the rights of the state table's owner.
pub fn guard(table: Oid) {
    let table = Table::get(table);
    if !Role::current().inherits(table.owner) {
        let message = format!("permission denied for table {}", table.name);
        let hint = "It holds the state of a layout, which only its owner can change.";
        problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, hint).raise()
    }
}
