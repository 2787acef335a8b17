//! The event triggers. They compare the tables that a command touches before and after it.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;

use crate::layout::record::{companions, registry};
use crate::layout::{Part, Record, guards, routing};
use crate::pg::{self, Command, Event, Name, Role, sql, system};
use crate::shards::{self, partition_setup};
use crate::table::access::follow::{self, Watched};
use crate::table::keys::migrations::{self, Before};
use crate::table::keys::triggers;
use crate::table::marks::FOLLOWED;
use crate::table::own_tables::{self, GUARD};
use crate::table::registry::table_registry;
use crate::table::{Table, TriggerEntry, parent_of};

/// How many earlier commands are remembered when one starts. There must be a limit, since one that fails never ends.
const MOST_NESTED: usize = 16;

/// What was found at the start of a command, for its end to compare with.
struct Started {
    id: usize,
    access: Vec<Watched>,
    keys: Vec<Before>,
    /// The layout whose routing triggers have made way for a change of type.
    unrouted: Option<Record>,
}

thread_local! {
    /// The commands that have started and not ended, oldest first.
    static STARTED: RefCell<Vec<Started>> = const { RefCell::new(Vec::new()) };
}

impl Started {
    fn remember(self) {
        STARTED.with_borrow_mut(|all| {
            all.retain(|started| started.id != self.id);
            all.drain(..all.len().saturating_sub(MOST_NESTED));
            all.push(self);
        });
    }

    fn take(id: usize) -> Option<Self> {
        STARTED.with_borrow_mut(|all| {
            let position = all.iter().position(|started| started.id == id)?;
            Some(all.remove(position))
        })
    }
}

/// Handles `ddl_command_start`.
pub fn command_starts(Event { id, mut command, .. }: Event) {
    guard_shards(&command);
    let keys = command.changing(migrations::command_starts);
    let access = follow::command_starts(&command, companions);
    let unrouted = unroute_for_new_type(&command);
    Started { id, access, keys, unrouted }.remember();
}

/// Handles `ddl_command_end`.
pub fn command_ends(Event { id, tag, command, .. }: Event) {
    if tag.ends_with(" TRIGGER") {
        trigger_command_ends(&tag);
        return;
    }
    let Some(started) = Started::take(id) else { return };
    follow::command_ends(&command, &started.access, companions);
    for before in started.keys {
        if let Some(rebuilt) = before.command_ends(&command) {
            routing::directory_is_rebuilt(rebuilt);
        }
    }
    if let Some(record) = started.unrouted
        && let Ok(layout) = record.reread().try_open()
    {
        layout.as_owner(|| {
            layout.install_triggers();
            layout.route_if_possible();
        });
    }
}

/// Refuses to drop the extension during an unfinished move. The record of that move would go with it, and it alone
/// tells copies from rows.
fn guard_shards(command: &Command) {
    let Some(schema) = pg::objects::schema_of_extension(c"sbp").map(pg::objects::schema_name) else { return };
    if !command.drops(&Name::new("sbp"), &schema) {
        return;
    }
    for record in &registry().records {
        shards::refuse_unfinished(record, "drop extension sbp");
        if let Some(table) = record.part(Part::LeafTable).and_then(Table::find) {
            for partition in table.partitions() {
                partition_setup::tie(&partition.table);
            }
        }
    }
}

/// Removes a layout's routing triggers if the command retypes its parent column, and returns that layout.
///
/// PostgreSQL changes the type of no column that a trigger's condition reads, and fires none for a new expression.
fn unroute_for_new_type(command: &Command) -> Option<Record> {
    let retyped = command.retyped_columns();
    if retyped.is_empty() {
        return None;
    }
    let table = command.altered_table()?;
    let record = Record::on_table(table).or_else(|| Record::above(table))?;
    let layout = record.try_open().ok()?;
    let is_in_the_way = retyped.contains(&layout.parent.name) && layout.table.is_partitioned();
    if !is_in_the_way || !Role::current().can_become(layout.owner) {
        return None;
    }
    routing::remove_triggers(&layout.table);
    Some(layout.reread())
}

/// Handles the end of a command on triggers, such as CREATE TRIGGER.
fn trigger_command_ends(tag: &str) {
    for (table, trigger) in triggers_of_command() {
        if tag == "ALTER TRIGGER" {
            trigger_is_marked(&table, &trigger);
        } else {
            guards::check_new_trigger(&table, &trigger);
            triggers::tie(&table);
        }
    }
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
