//! The commands with which anyone but sbp makes sbp's triggers, as a restore does.
//!
//! Nothing here guesses that a restore is under way. A trigger that is new has missed the rows that are there, whoever
//! makes it and why. So each breaks the seals, and the command that turns the last one on has them checked.

use pgrx::pg_sys::Oid;

use crate::layout::routing::gaps;
use crate::layout::{Record, guards};
use crate::packing::resolve::KEYS_OF;
use crate::pg::{self, Command, InternalLock, LockPurpose, Reach, Role, sql, system};
use crate::table::access::follow;
use crate::table::catalog::triggers::is_reserved_name;
use crate::table::keys::{Seal, build, mend, triggers};
use crate::table::marks::FOLLOWED;
use crate::table::own_commands::{as_own_command, is_own_command};
use crate::table::own_tables::{self, GUARD};
use crate::table::registry::table_registry;
use crate::table::{Table, TriggerEntry, parent_of};

/// Readies a user's command for what sbp may have made already, and has it wait for its turn.
pub fn command_starts(command: &mut Command) {
    take_turn(command);
    follow::make_way_for_copy(command);
    // A new partition has been given its trigger by the time that its dump gets to it.
    if command
        .created_trigger_of_sbp()
        .is_some_and(|trigger| is_reserved_name(&trigger.name) && parent_of(trigger.table).is_some())
    {
        command.let_replace_trigger();
    }
}

/// Has the workers of a parallel restore make sbp's triggers one at a time, and not while another alters a converted
/// table. Otherwise none might see that the triggers are complete, or its check might deadlock with the others.
fn take_turn(command: &Command) {
    let turn_of = |table: Table| {
        let is_callers = Role::current().inherits(table.owner);
        is_callers.then(|| InternalLock::new(LockPurpose::Restore, Oid::INVALID, table.owner.oid().to_u32()))
    };
    let enables_trigger = command.always_enabled_triggers().iter().any(is_reserved_name);
    let made_on = command.created_trigger_of_sbp().map(|trigger| trigger.table);
    if let Some(table) = made_on.or_else(|| command.altered_table().filter(|_| enables_trigger)) {
        if let Some(turn) = Table::find(table).and_then(turn_of) {
            // Marking a trigger locks the extension, which all owners share.
            InternalLock::on(LockPurpose::Restore, Oid::INVALID).take();
            turn.take();
        }
    } else if !command.changes_only_grants()
        && let Reach::Tables(tables) = command.reach()
    {
        let tables = tables.into_iter().filter_map(Table::find);
        for turn in
            tables.filter(|table| table.is_partitioned() && table.has_triggers_of_sbp()).filter_map(turn_of)
        {
            turn.share_to_the_end();
        }
    }
}

/// Follows a command that has made or altered triggers. Returns the tables of those that are sbp's.
pub fn command_ends(tag: &str) -> Vec<Oid> {
    if !matches!(tag, "CREATE TRIGGER" | "ALTER TRIGGER") {
        return Vec::new();
    }
    let mut tables = Vec::new();
    for (table, trigger) in triggers_of_command() {
        if tag == "ALTER TRIGGER" {
            trigger_is_marked(&table, &trigger);
        } else {
            guards::check_new_trigger(&table, &trigger);
            triggers::tie(&table);
        }
        // With OR REPLACE, any trigger may have taken the place of one of sbp's.
        let is_sbps = pg::objects::is_internal_function(trigger.function);
        if !is_own_command() && (is_sbps || trigger.has_reserved_name() || trigger.name.text == GUARD) {
            as_own_command(|| break_seals(&table, &trigger));
            tables.push(table.oid);
        }
    }
    tables
}

fn break_seals(table: &Table, trigger: &TriggerEntry) {
    let registry = table_registry();
    if trigger.name.text == KEYS_OF && registry.table_of_directory(table.oid).is_some() {
        // A dump of 0.2.0 has no seal, and lacks some of what a directory has.
        if Seal::is_absent(table.oid) {
            build::equip(table);
        }
        Seal::Unchecked.set(table.oid);
    } else if let Some(keyed_table) = registry.keyed_table_of(table.oid) {
        mend::note_gap(keyed_table);
    }
    if let Some(record) = layout_of(table.oid) {
        gaps::distrust(&record);
    }
}

/// The layout that has a relation as its anchor, its leaf table or a partition of that.
pub fn layout_of(relation: Oid) -> Option<Record> {
    Record::find(|record| record.anchor == relation)
        .or_else(|| Record::on_table(relation))
        .or_else(|| Record::above(relation))
}

/// The triggers that the command which is ending has made or altered, each with its table.
fn triggers_of_command() -> Vec<(Table, TriggerEntry)> {
    let query = sql!("SELECT classid, objid FROM @pg_event_trigger_ddl_commands()");
    let mut found = Vec::new();
    for (class, oid) in query.rows(|row| (row.oid(0), row.oid(1))) {
        if class == system::TRIGGER.class()
            && let Some(trigger) = find_trigger(oid)
        {
            found.push(trigger);
        }
    }
    found
}

fn find_trigger(oid: Oid) -> Option<(Table, TriggerEntry)> {
    let table = Table::find(system::TRIGGER.one(oid, |entry| entry.oid(c"tgrelid"))?)?;
    let trigger = table.triggers().into_iter().find(|trigger| trigger.oid == oid)?;
    Some((table, trigger))
}

/// Finishes the restore of a table, when ALTER TRIGGER marks one of sbp's triggers on it.
///
/// A restore makes sbp's triggers once their tables are full, and then marks most. It may have given those tables
/// default privileges, and ties nothing to the extension.
fn trigger_is_marked(table: &Table, trigger: &TriggerEntry) {
    pg::cache::announce_change(table.oid);
    if trigger.name.text == GUARD && trigger.function == pg::objects::internal_function(c"guard_state") {
        follow::state_is_restored(table);
        own_tables::tie_to_extension(table.object());
    }
    if trigger.name.text == FOLLOWED
        && let Some(parent) = parent_of(table.oid).and_then(Table::find)
        && Role::current().inherits(parent.owner)
    {
        follow::partitions_are_restored(&parent);
    }
    if let Some(converted) = table_registry().table_of_directory(table.oid).and_then(Table::find) {
        table.object().drop_with(converted.object());
    }
}
