//! The event triggers. They compare the tables that sbp follows before and after a command.

use std::cell::RefCell;

use super::access::follow::{self, Watched};
use super::catalog::PLAIN;
use super::keys::migrations::{self, Before};
use super::record::registry;
use super::{Part, Record, Table, keys, routing, shards, state};
use crate::pg::{self, Command, Event, Literal, Name, Role, sql};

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

pub fn command_starts(Event { id, tag, mut command, .. }: Event) {
    let is_about_access =
        ["GRANT", "REVOKE", "DROP OWNED", "ALTER TABLE"].contains(&&*tag) || tag.ends_with(" POLICY");
    guard_shards(&command);
    let keys = command.changing(migrations::command_starts);
    let started = Started {
        id,
        access: if is_about_access { follow::watch_all() } else { Vec::new() },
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
        return trigger_is_restored(tag == "ALTER TRIGGER");
    }
    let Some(started) = STARTED.with_borrow_mut(|all| all.extract_if(.., |it| it.id == id).next()) else {
        return;
    };
    started.access.iter().for_each(|watched| watched.follow(tag == "GRANT"));
    started.keys.into_iter().for_each(|before| before.command_ends(&command));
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
            table.iter().flat_map(Table::partitions).for_each(|it| shards::fittings::tie(&it.table));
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

/// A restore makes sbp's triggers once their tables are full, and then marks most. It may have given those tables
/// default privileges, and ties nothing to the extension.
fn trigger_is_restored(is_marked: bool) {
    let query = sql!(
        "SELECT tgrelid, tgname = {guard} AND tgfoid = 'sbp_internal.guard_state'::regproc \
         FROM pg_event_trigger_ddl_commands()
         JOIN pg_trigger t ON (t.tableoid, t.oid) = (classid, objid)",
        guard = Literal::new(state::GUARD)
    );
    let read = || query.rows(|row| (Table::get(row.oid(0)), row.flag(1)));
    for (table, is_state) in Role::BOOTSTRAP.run(PLAIN, read) {
        if !is_marked {
            return keys::triggers::tie(&table);
        }
        pg::cache::announce_change(table.oid);
        if is_state {
            follow::keep_only_passed(&table);
            state::tie_to_extension(table.object());
        }
        let converted = registry().table_of_directory(table.oid).and_then(Table::find);
        converted.inspect(|converted| table.object().drop_with(converted.object()));
    }
}
