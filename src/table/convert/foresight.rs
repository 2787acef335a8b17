//! What a conversion would fail on by itself, midway and with the server's own error. `sbp_check_table` foresees it.

use pgrx::PgSqlErrorCode::{
    ERRCODE_CHECK_VIOLATION, ERRCODE_INSUFFICIENT_PRIVILEGE, ERRCODE_PROGRAM_LIMIT_EXCEEDED,
};
use pgrx::pg_sys::Oid;

use crate::pg::objects::schema_name;
use crate::pg::{self, Failure, Indexed, Kind, Name, Object, On, PLAIN, sql, system};
use crate::table::catalog::constraints::{CHECK, FOREIGN_KEY};
use crate::table::catalog::partitions::INBOX;
use crate::table::catalog::relation::Table;
use crate::table::problems::problem;

pub fn failures(table: &Table, bin: &Name) -> Vec<Failure> {
    let mut failures = rights_that_owner_lacks(table);
    if failures.is_empty() {
        failures.extend(of_null_bins(table, bin));
        failures.extend(of_long_keys(table, bin));
    }
    failures
}

/// A privilege on one object.
struct Right {
    privilege: &'static str,
    on: On,
    /// The object, as GRANT names it.
    object: String,
}

/// The new table is made as the owner, who may have lost a right since the old one was, or never had it.
fn rights_that_owner_lacks(table: &Table) -> Vec<Failure> {
    let owner = table.owner;
    let mut failures = Vec::new();
    for Right { privilege, on, object } in needed_rights(table) {
        let message = format!("role {owner} lacks privilege {privilege} on {object}");
        let failure = problem(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            message,
            format!("GRANT {privilege} ON {object} TO {owner}."),
        );
        if !owner.may(privilege, on) && !failures.contains(&failure) {
            failures.push(failure);
        }
    }
    failures
}

fn needed_rights(table: &Table) -> Vec<Right> {
    let schema = format!("schema {}", schema_name(table.schema).quoted());
    let mut rights = vec![Right { privilege: "USAGE", on: On::Schema(table.schema), object: schema }];
    for privilege in ["SELECT", "TRIGGER"] {
        rights.push(Right { privilege, on: On::Table(table.oid), object: format!("table {table}") });
    }
    if table.tablespace != Oid::INVALID {
        let object = format!("tablespace {}", table.tablespace_name().quoted());
        rights.push(Right { privilege: "CREATE", on: On::Tablespace(table.tablespace), object });
    }
    for column in table.columns() {
        let object = Object::new(system::TYPE, column.declared).description();
        rights.push(Right { privilege: "USAGE", on: On::Type(column.declared), object });
    }

    let triggers = table.triggers().into_iter().filter(|trigger| !trigger.is_internal);
    let keys = table.indexes().into_iter().filter(|index| index.is_unique);
    for function in
        triggers.map(|trigger| trigger.function).chain(keys.flat_map(|key| functions_of(&key.relation)))
    {
        let object = Object::new(system::PROCEDURE, function).description();
        rights.push(Right { privilege: "EXECUTE", on: On::Function(function), object });
    }
    rights
}

fn functions_of(index: &Table) -> Vec<Oid> {
    let functions = system::DEPENDENCIES.all(&[system::CLASS.class(), index.oid], |entry| {
        (entry.oid(c"refclassid") == system::PROCEDURE.class()).then(|| entry.oid(c"refobjid"))
    });
    functions.into_iter().flatten().collect()
}

/// A bin that is null becomes the inbox, which a constraint on the column may refuse.
fn of_null_bins(table: &Table, bin: &Name) -> Option<Failure> {
    let column = table.column(&bin.text).filter(|column| column.holds_bins() && !column.is_required)?;
    let mut constraints = table.constraints().into_iter();
    let mut keys = table.indexes().into_iter().filter(|index| index.is_unique);
    let is_constrained = column.is_domain()
        || constraints
            .any(|other| matches!(other.kind, CHECK | FOREIGN_KEY) && other.columns.contains(&column.number))
        || keys.any(|key| key.columns_read().contains(bin));
    let any_null = sql!("SELECT FROM ONLY {table} WHERE {bin} IS NULL LIMIT 1", table, bin);
    if !is_constrained || pg::attempt(|| table.owner.run_unforced(PLAIN, || any_null.run())).ok()? == 0 {
        return None;
    }
    let message =
        format!("the nulls in column \"{bin}\" would become {INBOX}, which a constraint on it may refuse");
    Some(problem(
        ERRCODE_CHECK_VIOLATION,
        message,
        format!("Set them to {INBOX} first, or pass another name as bin_col."),
    ))
}

/// Each key gets the bin as one more column, for which a value of some 2,700 bytes leaves no room.
fn of_long_keys(table: &Table, bin: &Name) -> Vec<Failure> {
    let mut failures = Vec::new();
    for key in table.indexes().into_iter().filter(|index| index.is_valid && index.is_unique_without(bin)) {
        let index = &key.relation;
        let may_be_long =
            index.columns().iter().any(|column| !column.of.is_word() && column.of.kind != Kind::Uuid);
        if may_be_long && (Indexed { table: table.oid, index: index.oid }).has_longest_entry() {
            failures.push(problem(
                ERRCODE_PROGRAM_LIMIT_EXCEEDED,
                format!("a row's value in key {index} may be too long for the bin to be added to it"),
                "Shorten the longest values, or make the key one on their hash.",
            ));
        }
    }
    failures
}
