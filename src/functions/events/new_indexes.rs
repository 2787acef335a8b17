//! Gives the key directory a copy of each new index that a layout's option `global_indexes` names.

use pgrx::pg_sys::Oid;

use crate::layout::{Record, routing};
use crate::pg::{Command, Lock, Name};
use crate::table::Table;
use crate::table::keys::global_indexes;
use crate::table::ownership::run_as_owner;

/// Locks the table that a command is to index, if its directory will get a copy. See `migrations::lock_for_new_key`.
pub fn lock(command: &Command, table: Oid) {
    if listed_name(command, table).is_some() {
        Lock::AccessExclusive.take(table);
    }
}

/// Copies the index that a command has made on a table, if it is one to copy.
pub fn follow(command: &Command, table: &Table) {
    let Some(name) = listed_name(command, table.oid) else { return };
    let mut indexes = table.indexes();
    indexes.retain(|index| index.relation.name == name && global_indexes::why_not(index).is_none());
    if run_as_owner(table, || global_indexes::add(table, indexes)) {
        routing::directory_has_changed(table.oid);
    }
}

/// The name of the index that a command makes, if the table's layout lists it.
fn listed_name(command: &Command, table: Oid) -> Option<Name> {
    let name = command.index_name()?;
    Record::on_table(table)?.definition.settings().global_indexes().contains(&name).then_some(name)
}
