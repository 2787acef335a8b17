//! The state tables that sbp keeps beside a user's table, such as its key directory, and their guard.
//!
//! A state table is named `_sbp_<table>_<ending>`, has the schema and the owner of the user's table, and is dropped
//! with the extension.
//!
//! Its guard is a trigger named `guard`, which is ENABLE ALWAYS and calls `sbp_internal.guard_state()` before each
//! INSERT, UPDATE, DELETE or TRUNCATE statement. It refuses every role that lacks the owner's rights, whatever that
//! role was granted.
//!
//! The key directory and the routes are copies of what the rows say. They also have the trigger `guard_rows`, which
//! calls that function before each row is written by anyone but sbp, and discards what would make the copy untrue.

use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use pgrx::pg_sys::Oid;

use super::access::Access;
use super::catalog::relation::Table;
use super::catalog::triggers::{FIRES_ALWAYS, TriggerEntry};
use super::problems::problem;
use crate::pg::grants::Grants;
use crate::pg::{self, Command, Failure, Name, NewColumn, Object, Role, Sql, edit, objects, sql, system};

/// The name of the trigger that guards a state table.
pub const GUARD: &str = "guard";

/// The name of the trigger that guards the rows of a derived table.
const ROW_GUARD: &str = "guard_rows";

/// Makes an empty state table beside a user's table.
pub fn make(beside: &Table, ending: &str, columns: Sql, comment: &str) -> Table {
    make_adjusted(beside, ending, columns, comment, |_| {})
}

/// Makes an empty state table beside a user's table, with copies of some of its columns.
pub fn make_like(beside: &Table, ending: &str, columns: &[NewColumn], comment: &str) -> Table {
    make_adjusted(beside, ending, sql!(""), comment, |create| create.set_columns(columns))
}

fn make_adjusted(
    beside: &Table,
    ending: &str,
    columns: Sql,
    comment: &str,
    adjust: impl FnOnce(&mut Command),
) -> Table {
    let stem = Name::new(&format!("_sbp_{}", beside.name));
    let table = pg::with_borrowed_rights(|| {
        let schema = objects::schema_name(beside.schema);
        let name = objects::free_name(beside.schema, &stem, &format!("_{ending}"));
        Command::run(&sql!("CREATE TABLE {schema}.{name} ({columns})", schema, name, columns), adjust);
        let table = Table::get(objects::find_relation(beside.schema, &name).unwrap_or_default());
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

/// The guard of a state table, and that of its rows if it has one.
pub fn guards(table: &Table) -> Vec<TriggerEntry> {
    table.triggers_calling(objects::internal_function(c"guard_state"))
}

pub fn has_row_guard(table: &Table) -> bool {
    guards(table).iter().any(|guard| guard.is_for_rows && guard.state == FIRES_ALWAYS)
}

/// Gives a derived table whichever of its two guards it lacks, and turns both on.
pub fn guard_rows(table: &Table) {
    if guards(table).iter().all(|guard| guard.is_for_rows) {
        pg::with_borrowed_rights(|| add_guard(table));
    }
    if guards(table).iter().all(|guard| !guard.is_for_rows) {
        let definition = sql!(
            "BEFORE INSERT OR UPDATE OR DELETE ON {table} FOR EACH ROW EXECUTE FUNCTION sbp_internal.guard_state()",
            table
        );
        let comment = "keeps this table a true copy of what the rows say, whoever writes it";
        pg::with_borrowed_rights(|| {
            table.add_trigger(sql!("TRIGGER"), &Name::new(ROW_GUARD), definition, comment);
        });
    }
    table.keep_on(&guards(table));
}

/// Tells the writer of a derived table that an UPDATE or a DELETE will change no row, if that has a guard of its rows.
pub fn warn_of_row_guard(table: &Table) {
    if !has_row_guard(table) {
        return;
    }
    Failure::remark(format!("this statement changes no row of {table}"))
        .detail("sbp keeps that table in step with another, as PostgreSQL keeps an index.")
        .warning();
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
