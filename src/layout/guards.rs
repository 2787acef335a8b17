//! Refuses what a privilege would allow on a converted table, and could not do on a plain one.

use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use pgrx::pg_sys::Oid;

use super::record::{Record, is_in_bins};
use crate::pg::objects::is_internal_function;
use crate::pg::{Role, WriteEvent, system};
use crate::table::marks::FOLLOWED;
use crate::table::{Table, TriggerEntry, parent_of, problem};

/// For a trigger that was just made. The TRIGGER privilege lets a role replace any trigger, and so one that keeps the
/// keys, or call the functions that keep them with other arguments.
pub fn check_new_trigger(table: &Table, trigger: &TriggerEntry) {
    let is_kept = is_in_bins(table.oid)
        || parent_of(table.oid).is_some_and(is_in_bins)
        || Record::on_table(table.oid).is_some();
    if !is_kept || Role::current().inherits(table.owner) {
        return;
    }
    let name = &trigger.name.text;
    let has_own_name = name.trim_start_matches(['!', '~']).starts_with("sbp_") || name == FOLLOWED;
    let is_own_function = |entry: &system::Entry| {
        entry.oid(c"refclassid") == system::PROCEDURE.class() && is_internal_function(entry.oid(c"refobjid"))
    };
    if has_own_name
        || system::DEPENDENCIES.all(&[system::TRIGGER.class(), trigger.oid], is_own_function).contains(&true)
    {
        let message = format!("must be owner of table {table} to create or replace a trigger of sbp's");
        problem(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            message,
            "Give the trigger another name, and a function of your own.",
        )
        .raise()
    }
}

/// For a write that names a partition, and so fires neither the statement triggers nor the rules of its table.
pub fn check_write_to_partition(partition: Oid, event: WriteEvent, role: Role) {
    let Some(table) = parent_of(partition).filter(|&table| is_in_bins(table)).and_then(Table::find) else {
        return;
    };
    if role.inherits(table.owner) {
        return;
    }
    if let Some(bypassed) = statement_trigger(&table, event).or_else(|| rule(&table, event)) {
        let message = format!("permission denied for table {}", Table::get(partition).name);
        problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, format!("Write to {table} itself."))
            .detail(format!("Writing to a partition would go round {bypassed} of {table}."))
            .raise()
    }
}

fn statement_trigger(table: &Table, event: WriteEvent) -> Option<String> {
    let fires = |trigger: &TriggerEntry| {
        let is_on_event = match event {
            WriteEvent::Insert => trigger.is_on_insert,
            WriteEvent::Update => trigger.is_on_update,
            WriteEvent::Delete => trigger.is_on_delete,
        };
        is_on_event
            && !trigger.is_for_rows
            && b"OA".contains(&trigger.state)
            && !is_internal_function(trigger.function)
    };
    table.triggers().into_iter().find(fires).map(|trigger| format!("trigger \"{}\"", trigger.name))
}

fn rule(table: &Table, event: WriteEvent) -> Option<String> {
    let kind = match event {
        WriteEvent::Update => b'2',
        WriteEvent::Insert => b'3',
        WriteEvent::Delete => b'4',
    };
    let describe = |rule: &system::Entry| {
        let applies = rule.letter(c"ev_type") == kind && b"OA".contains(&rule.letter(c"ev_enabled"));
        applies.then(|| format!("rule \"{}\"", rule.name(c"rulename")))
    };
    system::RULES.all(&[table.oid], describe).into_iter().flatten().next()
}
