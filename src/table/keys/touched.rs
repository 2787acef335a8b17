//! What the server says that a command has made and dropped, as far as it concerns a converted table.
//!
//! The server names each object that it is about to drop, however far a CASCADE has gone, once it has locked it. That is
//! the last moment at which to ask what the object was to a directory. The answer is kept until the command ends.

use std::cell::RefCell;

use foldhash::HashSet;
use pgrx::PgSqlErrorCode::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST;
use pgrx::pg_sys::Oid;

use super::directory::Directory;
use crate::pg::objects::is_internal_function;
use crate::pg::{self, Failure, Lock, Name, Object, Subtransaction, system};
use crate::table::catalog::partitions::Partition;
use crate::table::catalog::relation::{PARTITIONED_INDEX, Table, parent_of};
use crate::table::marks::FOLLOWED;
use crate::table::own_commands::is_own_command;
use crate::table::problems::problem;
use crate::table::registry::table_registry;

/// Something that a command has dropped from a table with a directory.
pub struct Touch {
    pub table: Oid,
    pub dropped: Dropped,
}

pub enum Dropped {
    /// An index of `indexed` was dropped, which is the table or its inbox. It was unique, or had a copy in the directory.
    /// This is the global index that went with it, if any did.
    LocalIndex { name: Name, indexed: Oid, global: Option<Oid> },
    /// The global index of a key was dropped. This is its local one, unless each partition has its own.
    GlobalIndex { local: Option<Oid> },
    /// A partition of `parent` was dropped, which is the table or one of its partitions.
    Partition { parent: Oid, partition: Box<Partition> },
    /// A trigger of sbp's was dropped from the table, a partition or the directory.
    Trigger,
}

/// What the commands of this transaction have done, and nobody has followed yet.
#[derive(Default)]
pub struct Touched {
    pub touches: Vec<Touch>,
    /// The relations of any kind that were created.
    pub created: Vec<Oid>,
}

enum Note {
    Touch(Touch),
    Created(Oid),
}

thread_local! {
    static NOTES: RefCell<Vec<(Subtransaction, Note)>> = const { RefCell::new(Vec::new()) };
    /// The tables from whose inbox this session has dropped the mark.
    static UNMARKED: RefCell<HashSet<Oid>> = RefCell::default();
}

/// Takes the notes, but for those of commands that were rolled back.
pub fn take() -> Touched {
    let mut touched = Touched::default();
    for (_, note) in NOTES.take().into_iter().filter(|(maker, _)| maker.is_live()) {
        match note {
            Note::Touch(touch) => touched.touches.push(touch),
            Note::Created(relation) => touched.created.push(relation),
        }
    }
    touched
}

/// Whether this session has dropped the mark of a converted table, as `pg_restore --clean` does before all else.
pub fn was_unmarked(table: Oid) -> bool {
    UNMARKED.with_borrow(|unmarked| unmarked.contains(&table))
}

fn note(note: Note) {
    let maker = Subtransaction::current();
    NOTES.with_borrow_mut(|notes| {
        // In a database without the extension, no command's end takes the notes.
        while notes.pop_if(|(maker, _)| !maker.is_live()).is_some() {}
        notes.push((maker, note));
    });
}

fn note_touch(table: Oid, dropped: Dropped) {
    note(Note::Touch(Touch { table, dropped }));
}

/// Hears from the server that a command has created a relation.
pub fn created(relation: Oid) {
    if !is_own_command() {
        note(Note::Created(relation));
    }
}

/// Hears from the server that a command is about to drop an object.
pub fn dropping(object: Object, is_concurrent: bool) {
    if is_own_command() || object.column != 0 {
        return;
    }
    if object.class == system::TRIGGER.class() {
        dropping_trigger(object.id);
    } else if object.class == system::CLASS.class() && table_registry().has_directories() {
        match system::INDEX.one(object.id, |entry| (entry.oid(c"indrelid"), entry.flag(c"indisunique"))) {
            Some((indexed, true)) => dropping_unique_index(object.id, indexed, is_concurrent),
            Some((indexed, false)) => dropping_other_index(object.id, indexed),
            None => dropping_table(object.id),
        }
    }
}

fn dropping_trigger(trigger: Oid) {
    let read = |entry: &system::Entry| (entry.oid(c"tgrelid"), entry.oid(c"tgfoid"), entry.name(c"tgname"));
    let Some((relation, function, name)) = system::TRIGGER.one(trigger, read) else { return };
    if !is_internal_function(function) {
        return;
    }
    if name.text == FOLLOWED {
        UNMARKED.with_borrow_mut(|unmarked| unmarked.extend(parent_of(relation)));
    }
    if let Some(table) = table_registry().keyed_table_of(relation) {
        note_touch(table, Dropped::Trigger);
    }
}

fn dropping_table(relation: Oid) {
    if let Some(parent) = parent_of(relation)
        && let Some(table) = table_registry().keyed_table_of(parent)
        && let Some(partition) = Partition::find(relation)
    {
        note_touch(table, Dropped::Partition { parent, partition: Box::new(partition) });
    }
}

fn dropping_unique_index(index: Oid, indexed: Oid, is_concurrent: bool) {
    let registry = table_registry();
    if let Some(directory) = registry.table_of_directory(indexed).and_then(Directory::of) {
        dropping_global_index(index, &directory, is_concurrent);
    } else if parent_of(index).is_none()
        && let Some(table) = registry.keyed_table_of(indexed)
    {
        let global_of = |directory: &Directory| {
            directory.keys.iter().find(|key| key.has_local_index(index)).map(|key| key.global.relation.oid)
        };
        let mut global = Directory::of(table).as_deref().and_then(global_of);
        // Until the directory is locked, another session may give the global index a new OID.
        if global.is_some() {
            global = Directory::locked(table, Lock::AccessExclusive).as_deref().and_then(global_of);
        }
        if global.is_some() || indexed == table {
            note_touch(table, Dropped::LocalIndex { name: Table::get(index).name, indexed, global });
        }
    }
}

fn dropping_other_index(index: Oid, indexed: Oid) {
    let copy_in = |directory: &Directory| directory.copy_of(index).map(|copy| copy.relation.oid);
    if Directory::of(indexed).as_deref().and_then(copy_in).is_some() {
        let global = Directory::locked(indexed, Lock::AccessExclusive).as_deref().and_then(copy_in);
        note_touch(indexed, Dropped::LocalIndex { name: Table::get(index).name, indexed, global });
    }
}

fn dropping_global_index(index: Oid, directory: &Directory, is_concurrent: bool) {
    let Some(key) = directory.keys.iter().find(|key| key.global.relation.oid == index) else { return };
    let local = key
        .local
        .as_ref()
        .filter(|local| local.relation.kind == PARTITIONED_INDEX)
        .map(|local| local.relation.oid);
    // A concurrent drop commits before it ends, and takes nothing else along.
    if is_concurrent && let Some(local) = local {
        half_of_key(directory.table.oid, local).raise()
    }
    note_touch(directory.table.oid, Dropped::GlobalIndex { local });
}

/// The error for a command that drops the global index of a key, and leaves its local one.
pub fn half_of_key(table: Oid, local: Oid) -> Failure {
    let table = pg::relation_name(table);
    let message = format!(
        "cannot drop the index that keeps {} unique across the bins of {table}",
        pg::relation_name(local)
    );
    problem(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, message, format!("Drop the key from {table} instead."))
}
