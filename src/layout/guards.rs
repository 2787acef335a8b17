//! Refuses what a privilege would allow on a converted table, and could not do on a plain one.

use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use pgrx::pg_sys::Oid;

use super::record::{Record, is_in_bins};
use crate::pg::objects::is_internal_function;
use crate::pg::{Role, WriteEvent, system};
use crate::table::catalog::rules;
use crate::table::marks::FOLLOWED;
use crate::table::{Table, TriggerEntry, parent_of, problem};

/// Refuses a trigger that was just made, if it passes for one of sbp's and the table's owner did not make it.
///
/// The TRIGGER privilege lets a role replace any trigger, and so one that keeps the keys, or call the functions that
/// keep them with other arguments.
pub fn check_new_trigger(table: &Table, trigger: &TriggerEntry) {
    let is_managed = is_in_bins(table.oid)
        || parent_of(table.oid).is_some_and(is_in_bins)
        || Record::on_table(table.oid).is_some();
    if !is_managed || Role::current().inherits(table.owner) {
        return;
    }
    if trigger.has_reserved_name() || trigger.name.text == FOLLOWED || uses_internal_function(trigger) {
        let message = format!("must be owner of table {table} to create or replace a trigger of sbp's");
        let hint = "Give the trigger another name, and a function of your own.";
        problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, hint).raise()
    }
}

/// Whether a trigger calls one of sbp's internal functions, be it only in its condition.
fn uses_internal_function(trigger: &TriggerEntry) -> bool {
    let is_internal = |dependency: &system::Entry| {
        dependency.oid(c"refclassid") == system::PROCEDURE.class()
            && is_internal_function(dependency.oid(c"refobjid"))
    };
    system::DEPENDENCIES.all(&[system::TRIGGER.class(), trigger.oid], is_internal).contains(&true)
}

/// Refuses a write that names a partition, if that would bypass a statement trigger or a rule of its table, and the
/// role does not own the table.
pub fn check_write_to_partition(partition: Oid, event: WriteEvent, role: Role) {
    let Some(table) = parent_of(partition).filter(|&table| is_in_bins(table)).and_then(Table::find) else {
        return;
    };
    if role.inherits(table.owner) {
        return;
    }

    let bypassed = if let Some(trigger) = statement_trigger(&table, event) {
        format!("trigger \"{}\"", trigger.name)
    } else if let Some(rule) = rules::enabled_on(&table, event).first() {
        format!("rule \"{rule}\"")
    } else {
        return;
    };
    let message = format!("permission denied for table {}", Table::get(partition).name);
    problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, format!("Write to {table} itself."))
        .detail(format!("Writing to a partition would go round {bypassed} of {table}."))
        .raise()
}

/// The first of the user's statement triggers that this kind of write fires.
fn statement_trigger(table: &Table, event: WriteEvent) -> Option<TriggerEntry> {
    table.triggers().into_iter().find(|trigger| {
        let is_on_event = match event {
            WriteEvent::Insert => trigger.is_on_insert,
            WriteEvent::Update => trigger.is_on_update,
            WriteEvent::Delete => trigger.is_on_delete,
        };
        is_on_event && !trigger.is_for_rows && trigger.is_enabled() && !is_internal_function(trigger.function)
    })
}
