//! Checks that the type of a column suits the part that it plays.

use pgrx::PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH;
use pgrx::pg_sys;

use super::relation::Relation;
use crate::pg::{Column, Failure, Kind, Type};

/// The type of a column that is to be a key. Refuses one whose values cannot be compared.
pub fn key_type(table: &Relation, column: &Column) -> Type {
    if !column.of.has_equality() {
        wrong_type(table, column, "cannot be a key", "Choose a column whose type has an equality operator.")
    }
    column.of
}

/// The type in which `parent` can be compared with the key `id`, which is so far read as `keys`.
pub fn common_type(table: &Relation, parent: &Column, id: &Column, keys: Type) -> Type {
    if parent.of.kind == Kind::Integer && keys.kind == Kind::Integer {
        Type::of(pg_sys::INT8OID)
    } else if parent.of.oid == keys.oid || parent.of.casts_implicitly_to(keys) {
        keys
    } else if keys.casts_implicitly_to(parent.of) {
        key_type(table, parent)
    } else {
        let problem = format!("cannot be compared with key \"{}\" of type {}", id.name.text, id.of.name());
        let hint = "Choose other columns with the options, or cast one of them in a view.";
        wrong_type(table, parent, &problem, hint)
    }
}

/// The column of weights or costs that `argument` names. Refuses one that does not hold numbers.
pub fn number_column(table: &Relation, name: &str, argument: &str) -> Column {
    let column = table.require(name, argument);
    if !matches!(column.of.kind, Kind::Integer | Kind::Numeric | Kind::Float4 | Kind::Float8) {
        let hint =
            format!("Set {argument} to an integer, numeric or floating-point column, in a view if need be.");
        wrong_type(table, column, "is not a number", &hint)
    }
    column.clone()
}

/// The column of bin numbers that has this name. Refuses one that does not hold integers.
pub fn bin_column(table: &Relation, name: &str) -> Column {
    let column = table.require(name, "option bin_col");
    if column.of.kind != Kind::Integer {
        wrong_type(table, column, "is not an integer", "Set option bin_col to an integer column.")
    }
    column.clone()
}

/// Raises the error for a column whose type has some `problem`, such as "is not a number".
pub fn wrong_type(table: &Relation, column: &Column, problem: &str, hint: &str) -> ! {
    let message = format!("column \"{}\" of relation \"{}\" {problem}", column.name.text, table.name);
    Failure::new(ERRCODE_DATATYPE_MISMATCH, message)
        .detail(format!("It has type {}.", column.of.name()))
        .hint(hint)
        .raise()
}
