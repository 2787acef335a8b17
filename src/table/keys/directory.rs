//! A key directory, as the catalogs have it.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use crate::pg::cache::Cache;
use crate::pg::{self, Failure, Field, Lock, Name, RowWriter, Sql, sql};
use crate::table::catalog::indexes::Index;
use crate::table::catalog::partitions::INBOX;
use crate::table::catalog::parts::Attribute;
use crate::table::catalog::relation::Table;
use crate::table::problems::not_ready;
use crate::table::registry::table_registry;

pub struct Directory {
    /// The converted table, and the directory's own.
    pub table: Table,
    pub store: Table,
    /// The directory's. They are named as the table's.
    pub columns: Vec<Attribute>,
    pub bin: Name,
    pub keys: Vec<Key>,
}

pub struct Key {
    pub global: Index,
    /// Once the table has shards, this is the inbox's.
    pub local: Option<Index>,
    /// The numbers in the table of the columns that it is on. `None` for an expression.
    pub columns: Vec<Option<i64>>,
}

impl Directory {
    /// It takes no lock.
    pub fn of(table: Oid) -> Option<Rc<Self>> {
        thread_local!(static CACHE: Cache<Directory> = Cache::default());
        CACHE.with(|cache| cache.get(table, || Self::read(table)))
    }

    /// As it is once it is locked.
    pub fn locked(table: Oid, lock: Lock) -> Option<Rc<Self>> {
        loop {
            let store = table_registry().directory_of(table)?;
            lock.take(store);
            if table_registry().directory_of(table) == Some(store) {
                return Self::of(table);
            }
        }
    }

    fn read(table: Oid) -> Option<Self> {
        let (store, table) = (Table::find(table_registry().directory_of(table)?)?, Table::find(table)?);
        let (columns, bin, mut locals) = (store.columns(), table.list_key()?.name, local_indexes(&table));
        let key = |global: Index| {
            let local =
                locals.iter().position(|local| local.is_wider(&global, &bin)).map(|at| locals.remove(at));
            let number =
                |name: Option<Name>| name.map(|name| table.column(&name.text).map_or(0, |it| it.number));
            Key { columns: global.key_names().into_iter().map(number).collect(), global, local }
        };
        let keys =
            store.indexes().into_iter().filter(|index| index.is_unique && index.is_valid).map(key).collect();
        Some(Self { table, store, columns, bin, keys })
    }

    pub fn writer(&self) -> RowWriter {
        // An entry comes from a row of the table, so its columns must have the same types there.
        self.fields_in(self.table.oid);
        RowWriter::new(self.store.oid, self.fields_in(self.store.oid))
    }

    /// The columns of an entry, in the table or in a partition.
    pub fn fields_in(&self, table: Oid) -> Vec<Field> {
        let field =
            |column: &Attribute| Field::find(table, &column.name).filter(|field| field.of == column.of);
        let fields: Option<Vec<_>> = self.columns.iter().map(field).collect();
        fields.filter(|_| self.bin_position().is_some()).unwrap_or_else(|| unusable(self.table.oid).raise())
    }

    /// The directory's columns that are NOT NULL, as those of a primary key were, though the table's no longer are.
    pub fn needlessly_required(&self) -> Vec<&Attribute> {
        let is_nullable =
            |name: &Name| self.table.column(&name.text).is_some_and(|column| !column.is_required);
        let primary_key =
            self.keys.iter().find(|key| key.global.is_primary).map_or(&[][..], |key| &key.global.key);
        let mut columns = Vec::from_iter(&self.columns);
        columns.retain(|column| {
            column.is_required && !primary_key.contains(&column.number) && is_nullable(&column.name)
        });
        columns
    }

    /// Lets those columns hold nulls. The current role must have the owner's rights.
    pub fn allow_nulls(&self) {
        for column in self.needlessly_required() {
            self.store.alter(sql!("ALTER {name} DROP NOT NULL", name = column.name));
        }
    }

    /// Where the bin is in an entry.
    pub fn bin_position(&self) -> Option<usize> {
        self.columns.iter().position(|column| column.name == self.bin)
    }

    pub fn column_list(&self) -> Sql {
        Sql::join(self.columns.iter().map(|column| &column.name), ", ")
    }

    /// An index that finds the entry of any row.
    pub fn locator(&self) -> Oid {
        let whole = self.keys.iter().map(|key| &key.global).filter(|index| index.predicate.is_none());
        whole.min_by_key(|index| !index.is_primary).map(|index| index.relation.oid).unwrap_or_else(|| {
            let message = format!("rows of {} cannot be changed while it has no key", self.table);
            not_ready(message, "Give it a primary key, or call sbp_revert_table.").raise()
        })
    }
}

impl Key {
    /// That which the user gave it.
    pub fn name(&self) -> &Name {
        let named = self.local.as_ref().filter(|local| local.relation.kind == b'I' && !local.is_deferrable);
        &named.unwrap_or(&self.global).relation.name
    }
}

/// The unique indexes that each partition has.
pub fn local_indexes(table: &Table) -> Vec<Index> {
    let mut indexes: Vec<_> = table.indexes().into_iter().filter(|index| index.is_unique).collect();
    if let Some(inbox) = indexes.is_empty().then(|| table.partition_of(Some(INBOX))).flatten() {
        indexes.extend(inbox.table.indexes().into_iter().filter(|index| index.is_unique));
    }
    indexes
}

pub fn unusable(table: Oid) -> Failure {
    let table = pg::relation_name(table);
    not_ready(
        format!("the key directory of {table} is missing, or does not have its columns"),
        format!("Have it made again with SELECT sbp_convert_table('{table}')."),
    )
}

/// `SELECT` the entries that some rows need.
pub fn entries(columns: Sql, rows: &Table) -> Sql {
    sql!("SELECT {columns} FROM {rows}", columns, rows)
}
