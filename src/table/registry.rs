//! Finds converted tables and their key directories, by their marks.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::catalog::relation::{Table, parent_of};
use super::marks::{FOLLOWED, KEYS_OF, all_marks};
use crate::pg::cache::Cache;

/// The converted tables of this database.
#[derive(Default)]
pub struct TableRegistry {
    /// The tables whose inbox is marked.
    pub followed: Vec<Oid>,
    /// Each converted table that has a key directory, with that directory.
    pub directories: Vec<(Oid, Oid)>,
}

impl TableRegistry {
    pub fn directory_of(&self, table: Oid) -> Option<Oid> {
        self.directories.iter().rfind(|it| it.0 == table).map(|it| it.1)
    }

    pub fn table_of_directory(&self, directory: Oid) -> Option<Oid> {
        self.directories.iter().find(|it| it.1 == directory).map(|it| it.0)
    }
}

pub fn table_registry() -> Rc<TableRegistry> {
    thread_local!(static CACHE: Cache<TableRegistry> = Cache::default());
    CACHE.with(|cache| cache.get(Oid::INVALID, || Some(read_tables()))).unwrap_or_default()
}

fn read_tables() -> TableRegistry {
    let marks = all_marks();
    let named = |name: &'static str| marks.iter().filter(move |mark| mark.name.text == name);
    let owner = |table| Table::find(table).map(|table| table.owner);
    let directories = named(KEYS_OF).filter(|mark| owner(mark.table) == owner(mark.from));
    TableRegistry {
        followed: named(FOLLOWED).filter_map(|mark| parent_of(mark.table)).collect(),
        directories: directories.map(|mark| (mark.from, mark.table)).collect(),
    }
}

/// The converted tables that have a key directory.
pub fn tables_with_directories() -> Vec<Oid> {
    table_registry().directories.iter().map(|&(table, _)| table).collect()
}
