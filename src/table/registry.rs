//! Finds converted tables and their key directories, by their marks.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::catalog::relation::{Table, parent_of};
use super::marks::{FOLLOWED, all_marks};
use crate::packing::resolve::KEYS_OF;
use crate::pg::cache::Cache;

/// The converted tables of this database.
#[derive(Default)]
pub struct TableRegistry {
    /// The tables whose inbox is marked, and whose access is therefore passed on.
    pub followed: Vec<Oid>,
    directories: Vec<DirectoryLink>,
}

/// A converted table and its key directory.
struct DirectoryLink {
    table: Oid,
    directory: Oid,
}

impl TableRegistry {
    fn read() -> Self {
        let owner_of = |table| Table::find(table).map(|table| table.owner);
        let mut registry = Self::default();
        for mark in all_marks().iter() {
            if mark.name.text == FOLLOWED
                && let Some(table) = parent_of(mark.table)
            {
                registry.followed.push(table);
            }
            if mark.name.text == KEYS_OF && owner_of(mark.table) == owner_of(mark.from) {
                registry.directories.push(DirectoryLink { table: mark.from, directory: mark.table });
            }
        }
        registry
    }

    /// The key directory of a table. If several marks name the table, the last that was read counts.
    pub fn directory_of(&self, table: Oid) -> Option<Oid> {
        self.directories.iter().rfind(|link| link.table == table).map(|link| link.directory)
    }

    pub fn table_of_directory(&self, directory: Oid) -> Option<Oid> {
        self.directories.iter().find(|link| link.directory == directory).map(|link| link.table)
    }

    /// The table with a directory that a relation is, is the directory of, or is a partition of at any level.
    pub fn keyed_table_of(&self, relation: Oid) -> Option<Oid> {
        if let Some(table) = self.table_of_directory(relation) {
            return Some(table);
        }
        std::iter::successors(Some(relation), |&table| parent_of(table))
            .find(|&table| self.directory_of(table).is_some())
    }

    pub fn has_directories(&self) -> bool {
        !self.directories.is_empty()
    }
}

/// The registry, as of the last change to the catalogs that this session has heard of.
pub fn table_registry() -> Rc<TableRegistry> {
    thread_local!(static CACHE: Cache<TableRegistry> = Cache::default());
    CACHE.with(|cache| cache.get(Oid::INVALID, || Some(TableRegistry::read()))).unwrap_or_default()
}

/// The converted tables that have a key directory.
pub fn tables_with_directories() -> Vec<Oid> {
    table_registry().directories.iter().map(|link| link.table).collect()
}
