//! What is done before and after each command. It looks only at tables that the command has locked.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;

use super::{new_indexes, restores};
use crate::layout::record::{companions, registry};
use crate::layout::routing::{self, gaps};
use crate::layout::{Part, Record};
use crate::pg::{self, Command, Event, Name, Role};
use crate::shards;
use crate::table::access::follow::{self, Watched};
use crate::table::keys::migrations::{self, Altered};
use crate::table::keys::touched::{self, Touched};
use crate::table::keys::{mend, switches};
use crate::table::own_commands::{as_own_command, is_own_command};
use crate::table::registry::{table_registry, tables_with_directories};
use crate::table::{Partition, Table, loader};

/// How many earlier commands are remembered when one starts. There must be a limit, since one that fails never ends.
const MOST_NESTED: usize = 16;

/// What was found at the start of a command, for its end to act on.
#[derive(Default)]
struct Started {
    id: usize,
    access: Vec<Watched>,
    keys: Option<Altered>,
    switch: Option<Switch>,
    /// The layout whose routing triggers have made way for a change of type.
    unrouted: Option<Record>,
}

/// A table whose triggers a command turns on or off.
struct Switch {
    relation: Oid,
    keys: switches::Switch,
    routes: Option<gaps::Switch>,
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
    let mut started = Started { id, ..Started::default() };
    guard_shards(&command);
    if !is_own_command() {
        restores::command_starts(&mut command);
        let altered = lock_altered_table(&command);
        started.keys = command.changing(|command| migrations::command_starts(command, altered.as_ref()));
        if let Some(table) = altered.filter(|_| command.switches_triggers()) {
            let keys = switches::Switch::starts(&table);
            started.switch = Some(Switch { relation: table.oid, keys, routes: gaps::Switch::starts(&table) });
        }
    }
    started.access = follow::command_starts(&command, companions);
    started.unrouted = unroute_for_new_type(&command);
    started.remember();
}

/// Handles `ddl_command_end`.
pub fn command_ends(Event { id, tag, command, .. }: Event) {
    let started = Started::take(id).unwrap_or_default();
    follow::command_ends(&command, &started.access, companions);
    let made_triggers_on = restores::command_ends(&tag);
    if !is_own_command() {
        if let Some(switch) = &started.switch {
            switch.ends();
        }
        let has_directory = started.keys.is_some();
        follow_keys_and_partitions(&command, started.keys);
        if let Some(table) = command.altered_table().filter(|_| has_directory).and_then(Table::find) {
            new_indexes::follow(&command, &table);
        }
        distrust_rewritten_routes(&command);
        for relation in made_triggers_on.into_iter().chain(started.switch.map(|switch| switch.relation)) {
            end_gaps(relation);
        }
        // A check may have failed because the owner could not use the schema.
        let schemas = command.granted_schemas();
        if !schemas.is_empty() {
            let leaf_tables =
                registry().records.iter().filter_map(|record| record.part(Part::LeafTable)).collect();
            for table in [tables_with_directories(), leaf_tables].concat() {
                if Table::find(table).is_some_and(|table| schemas.contains(&table.schema)) {
                    end_gaps(table);
                }
            }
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

impl Switch {
    fn ends(&self) {
        as_own_command(|| {
            self.keys.ends();
            if let Some(routes) = &self.routes {
                routes.ends();
            }
        });
    }
}

/// Takes the command's own lock on the table that it alters, if that is the caller's and has triggers of sbp's.
/// Otherwise the table might change while the command waits for it, after it was looked at.
fn lock_altered_table(command: &Command) -> Option<Table> {
    loop {
        let table = command.altered_table().and_then(Table::find)?;
        if !Role::current().inherits(table.owner) || !table.has_triggers_of_sbp() {
            return None;
        }
        migrations::lock_for_new_key(command, table.oid);
        new_indexes::lock(command, table.oid);
        command.lock(table.oid);
        // The name may have come to stand for another table during the wait.
        if command.altered_table() == Some(table.oid) {
            return Table::find(table.oid);
        }
    }
}

fn follow_keys_and_partitions(command: &Command, altered: Option<Altered>) {
    let Touched { touches, created } = touched::take();
    let is_followed = |partition: &Partition| partition.table.has_triggers_of_sbp();
    let new = created.into_iter().chain(command.attached_partition());
    let new_partitions: Vec<_> = new.filter_map(Partition::find).filter(is_followed).collect();

    for table in migrations::command_ends(command, altered, &touches, &new_partitions) {
        routing::directory_has_changed(table);
    }
    for partition in &new_partitions {
        gaps::route_partition(&partition.table);
    }
}

/// Turns routing off if a command has given the routes other values, which it can do without a write.
fn distrust_rewritten_routes(command: &Command) {
    if !command.retyped_columns().is_empty()
        && let Some(record) = Record::find(|record| {
            record.part(Part::Routes).is_some_and(|routes| Some(routes) == command.altered_table())
        })
    {
        gaps::distrust(&record);
    }
}

/// Checks and seals the key directory and the routes that a relation has to do with, if they are waiting for that.
fn end_gaps(relation: Oid) {
    let keyed_table = table_registry().keyed_table_of(relation);
    let record = restores::layout_of(keyed_table.unwrap_or(relation));
    if let Some(table) = keyed_table
        && (mend::end_gap(table) || mend::end_load(table))
    {
        routing::directory_has_changed(table);
    }
    if let Some(record) = record {
        gaps::end_gap(&record);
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
                loader::tie(&partition.table);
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
