//! The option `global_indexes`: indexes of a converted table that are not unique, and that its directory has too.
//!
//! Nothing records which they are but the copies themselves. Each is paired with its index by their definitions, so both
//! may be renamed.

use pgrx::PgSqlErrorCode::{ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_UNDEFINED_OBJECT};

use super::build::{self, Wanted};
use super::directory::Directory;
use super::foreign::Check;
use super::key_changes::drop_unread_columns;
use super::seal::{Seal, unsealed};
use crate::pg::{Lock, Name};
use crate::table::catalog::indexes::Index;
use crate::table::catalog::relation::Table;
use crate::table::own_commands::as_own_command;
use crate::table::problems::{not_ready, problem};

/// The indexes of a table that have these names. Raises an error for a name of any other thing.
pub fn named(table: &Table, names: &[Name]) -> Vec<Index> {
    let mut indexes = table.indexes();
    if let Some(name) = names.iter().find(|&name| indexes.iter().all(|index| index.relation.name != *name)) {
        let message = format!("table {table} has no index \"{name}\"");
        problem(ERRCODE_UNDEFINED_OBJECT, message, "Option global_indexes takes names without a schema.")
            .raise()
    }
    indexes.retain(|index| names.contains(&index.relation.name));
    for index in &indexes {
        if let Some(reason) = why_not(index) {
            let message = format!("index {} cannot be global, because {reason}", index.relation);
            problem(ERRCODE_FEATURE_NOT_SUPPORTED, message, "Take it out of option global_indexes.").raise()
        }
    }
    indexes
}

/// Why the directory cannot have a copy of an index, if it cannot.
pub fn why_not(index: &Index) -> Option<&'static str> {
    if index.is_unique {
        Some("it is unique, and each key is in the directory already")
    } else if !index.is_b_tree() {
        Some("it is no B-tree")
    } else if !index.is_valid {
        Some("it is not valid")
    } else if index.reads_whole_row() {
        Some("it reads the whole row")
    } else {
        None
    }
}

/// Raises the error for a table that is to have global indexes, and has no directory.
pub fn refuse_without_directory(table: &Table) -> ! {
    let message = format!("{table} has no key directory to keep global indexes in");
    not_ready(message, "Convert it with a primary key, and without option keys.").raise()
}

/// Has a table's directory keep copies of just the indexes with these names. The current role must be the table's owner.
/// Says whether older snapshots must do without the directory.
#[must_use]
pub fn set(table: &Table, names: &[Name]) -> bool {
    let is_as_wanted = |directory: &Directory| {
        let kept = directory.copies.iter().filter_map(|copy| copy.local.as_ref());
        let kept = Vec::from_iter(kept.map(|local| local.relation.name.clone()));
        kept.iter().all(|name| names.contains(name)) && names.iter().all(|name| kept.contains(name))
    };
    if Directory::of(table.oid).map_or(names.is_empty(), |directory| is_as_wanted(&directory)) {
        return false;
    }

    // Readers lock the table and then the directory, which this needs to itself.
    Lock::AccessExclusive.take(table.oid);
    let wanted = named(table, names);
    let Some(directory) = Directory::of(table.oid) else { refuse_without_directory(table) };
    as_own_command(|| {
        for copy in &directory.copies {
            if copy.local.as_ref().is_some_and(|local| !names.contains(&local.relation.name)) {
                directory.store.drop_index(&copy.global, false);
            }
        }
        drop_unread_columns(table.oid);
    });
    add(table, wanted)
}

/// Has a table's directory keep copies of these indexes too. Says whether older snapshots must do without it.
#[must_use]
pub fn add(table: &Table, mut indexes: Vec<Index>) -> bool {
    let Some(directory) = Directory::of(table.oid) else { return false };
    indexes.retain(|index| directory.copy_of(index.relation.oid).is_none());
    if indexes.is_empty() {
        return false;
    }
    if directory.seal != Seal::Intact {
        unsealed(table.oid).raise()
    }
    let added = Vec::from_iter(indexes.into_iter().map(Wanted::copy_of));
    if build::can_extend(&directory, &added) {
        build::extend(&directory, added);
    } else {
        build::replace(
            &directory,
            build::all_of(&directory).into_iter().chain(added).collect(),
            Check::Needless,
        );
    }
    true
}
