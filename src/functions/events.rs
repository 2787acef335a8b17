//! The event triggers. They compare the tables that a command touches before and after it.

use std::cell::RefCell;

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

/// How many commands that have started are remembered. Those that fail never end.
const NESTING: usize = 16;

struct Started {
    id: usize,
    access: Vec<Watched>,
    keys: Vec<Before>,
    /// The layout whose routing triggers have made way for a change of type.
    unrouted: Option<Record>,
}

thread_local!(static STARTED: RefCell<Vec<Started>> = const { RefCell::new(Vec::new()) });

pub fn command_starts(Event { id, mut command, .. }: Event) {
    guard_shards(&command);
    let keys = command.changing(migrations::command_starts);
    let started = Started {
        id,
        access: follow::command_starts(&command, companions),
        keys,
        unrouted: make_way(&command),
    };
    STARTED.with_borrow_mut(|all| {
        all.retain(|it| it.id != id);
        all.drain(..all.len().saturating_sub(NESTING));
        all.push(started);
    });
}

pub fn command_ends(Event { id, tag, command, .. }: Event) {
    if tag.ends_with(" TRIGGER") {
        for (table, trigger) in triggers_of_command() {
            if tag == "ALTER TRIGGER" {
                trigger_is_marked(&table, &trigger);
            } else {
                guards::check_new_trigger(&table, &trigger);
                triggers::tie(&table);
            }
        }
        return;
    }
    let Some(started) = STARTED.with_borrow_mut(|all| all.extract_if(.., |it| it.id == id).next()) else {
        return;
    };
    follow::command_ends(&command, &started.access, companions);
    for before in started.keys {
        if let Some(rebuilt) = before.command_ends(&command) {
            routing::directory_is_rebuilt(rebuilt);
        }
    }
    if let Some(layout) = started.unrouted.and_then(|record| record.again().try_open().ok()) {
        layout.as_owner(|| {
            layout.install_triggers();
            layout.route_if_possible();
        });
    }
}

/// The record of an unfinished move goes with the extension, and it alone tells copies from rows.
fn guard_shards(command: &Command) {
    let schema = pg::objects::schema_of_extension(c"sbp").map(pg::objects::schema_name);
    if schema.is_some_and(|schema| command.drops(&Name::new("sbp"), &schema)) {
        for record in &registry().records {
            shards::refuse_unfinished(record, "drop extension sbp");
            let table = record.part(Part::LeafTable).and_then(Table::find);
            table.iter().flat_map(Table::partitions).for_each(|it| partition_setup::tie(&it.table));
        }
    }
}

/// PostgreSQL changes the type of no column that a trigger's condition reads, and fires none for a new expression.
fn make_way(command: &Command) -> Option<Record> {
    let retyped = Some(command.retyped_columns()).filter(|columns| !columns.is_empty())?;
    let table = command.altered_table()?;
    let layout = Record::on_table(table).or_else(|| Record::above(table))?.try_open().ok()?;
    let is_in_the_way = retyped.contains(&layout.parent.name) && layout.table.is_partitioned();
    (is_in_the_way && Role::current().can_become(layout.owner)).then(|| {
        routing::remove_triggers(&layout.table);
        layout.again()
    })
}

/// The triggers that the command which is ending has made or altered, each with its table.
fn triggers_of_command() -> Vec<(Table, TriggerEntry)> {
    let query = sql!("SELECT classid, objid FROM @pg_event_trigger_ddl_commands()");
    let objects = query.rows(|row| (row.oid(0), row.oid(1)));
    let find = |(class, oid)| {
        let table = system::TRIGGER
            .one(oid, |entry| entry.oid(c"tgrelid"))
            .filter(|_| class == system::TRIGGER.class())?;
        let table = Table::find(table)?;
        let trigger = table.triggers().into_iter().find(|trigger| trigger.oid == oid)?;
        Some((table, trigger))
    };
    objects.into_iter().filter_map(find).collect()
}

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
