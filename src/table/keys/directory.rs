//! A key directory, as the catalogs have it.
//!
//! The directory is a state table, `_sbp_<table>_keys`, which the mark `keys_of` ties to the converted table. It has
//! an *entry* for each row: the columns that its indexes read, under the same names and types, and the bin.
//!
//! Each key is there twice: as a *global* index of the directory, which foreign keys point at, and as a *local* one
//! of the table, which ends in the bin and serves queries and `ON CONFLICT`. They are paired by their definitions, so
//! both may be renamed.
//!
//! The local index has the key's name, and the global one is made as `_sbp_<key>`. But the global index of a
//! deferrable key has the key's name, for SET CONSTRAINTS, and the local one is made as `<key>_per_bin`. The global
//! index also has the name once the table has shards, since its local indexes are then each partition's own.

use std::collections::BTreeSet;
use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::seal::{Seal, how_to_mend};
use crate::pg::cache::Cache;
use crate::pg::{self, Failure, Field, Fields, Kind, Lock, Name, RowWriter, Sql, sql};
use crate::table::catalog::columns::Attribute;
use crate::table::catalog::indexes::Index;
use crate::table::catalog::partitions::INBOX;
use crate::table::catalog::relation::{PARTITIONED_INDEX, Table};
use crate::table::problems::not_ready;
use crate::table::registry::table_registry;

pub struct Directory {
    /// The converted table.
    pub table: Table,
    /// The table that holds the entries.
    pub store: Table,
    /// The columns of the store, which are named as those of the converted table.
    pub columns: Vec<Attribute>,
    /// For each of those, whether a key reads it.
    are_keyed: Vec<bool>,
    pub bin: Name,
    pub keys: Vec<Key>,
    /// The store's other indexes.
    pub copies: Vec<IndexCopy>,
    pub seal: Seal,
}

/// An index of the store that is not unique.
pub struct IndexCopy {
    pub global: Index,
    /// The index of the converted table that has the same definition.
    pub local: Option<Index>,
}

impl Directory {
    /// The directory of a converted table. This takes no lock.
    pub fn of(table: Oid) -> Option<Rc<Self>> {
        thread_local!(static CACHE: Cache<Directory> = Cache::default());
        CACHE.with(|cache| cache.get(table, || Self::read(table)))
    }

    /// Locks the directory of a converted table, and then reads it.
    pub fn locked(table: Oid, lock: Lock) -> Option<Rc<Self>> {
        loop {
            let store = table_registry().directory_of(table)?;
            lock.take(store);
            // The directory may have been replaced during the wait.
            if table_registry().directory_of(table) == Some(store) {
                return Self::of(table);
            }
        }
    }

    fn read(table: Oid) -> Option<Self> {
        let store = Table::find(table_registry().directory_of(table)?)?;
        let table = Table::find(table)?;
        let columns = store.columns();
        let bin = table.list_key()?.name;

        let keys = Key::pair_all(&table, &store, &bin);
        let copies = IndexCopy::pair_all(&table, &store);
        let read_by_keys: Vec<_> = keys.iter().flat_map(|key| key.global.columns_read()).collect();
        let are_keyed =
            columns.iter().map(|column| column.name != bin && read_by_keys.contains(&column.name)).collect();
        Some(Self { seal: Seal::of(store.oid), table, store, columns, are_keyed, bin, keys, copies })
    }

    /// The store's copy of an index of the converted table that is not unique.
    pub fn copy_of(&self, local: Oid) -> Option<&Index> {
        let is_its = |copy: &&IndexCopy| copy.local.as_ref().is_some_and(|index| index.relation.oid == local);
        self.copies.iter().find(is_its).map(|copy| &copy.global)
    }

    /// Opens the store, to write entries.
    pub fn writer(&self) -> RowWriter {
        self.require_columns_in_table();
        RowWriter::new(self.store.oid, self.fields_in(self.store.oid))
    }

    /// Raises an error unless the converted table has the columns of an entry, with the same types. An entry comes
    /// from one of its rows.
    pub fn require_columns_in_table(&self) {
        self.fields_in(self.table.oid);
    }

    /// The columns of an entry, as they are in the converted table, a partition or the store. Raises an error if one
    /// is missing or has another type.
    pub fn fields_in(&self, table: Oid) -> Vec<Field> {
        let field =
            |column: &Attribute| Field::find(table, &column.name).filter(|field| field.of == column.of);
        match self.columns.iter().map(field).collect() {
            Some(fields) if self.bin_position().is_some() => fields,
            _ => unusable(self.table.oid).raise(),
        }
    }

    /// The store's columns that are NOT NULL, as those of a primary key were, though the table's no longer are.
    pub fn needlessly_required(&self) -> Vec<&Attribute> {
        let primary_key = self.keys.iter().find(|key| key.global.is_primary);
        let is_needless = |column: &&Attribute| {
            column.is_required
                && primary_key.is_none_or(|key| !key.global.key.contains(&column.number))
                && self.table.column(&column.name.text).is_some_and(|original| !original.is_required)
        };
        self.columns.iter().filter(is_needless).collect()
    }

    /// Lets the columns that are needlessly NOT NULL hold nulls. The current role must have the owner's rights.
    pub fn allow_nulls(&self) {
        for column in self.needlessly_required() {
            self.store.alter(sql!("ALTER {name} DROP NOT NULL", name = column.name));
        }
    }

    /// Where the bin is in an entry.
    pub fn bin_position(&self) -> Option<usize> {
        self.columns.iter().position(|column| column.name == self.bin)
    }

    /// The bin of an entry, unless it is NULL.
    pub fn bin_of(&self, entry: &Fields) -> Option<i64> {
        Some(entry[self.bin_position()?].as_ref()?.value().word())
    }

    pub fn column_list(&self) -> Sql {
        Sql::join(self.columns.iter().map(|column| &column.name), ", ")
    }

    /// An index that finds the entry of any row: the primary key, or else the first that is not partial.
    pub fn find_locator(&self) -> Option<Oid> {
        let whole = self.keys.iter().map(|key| &key.global).filter(|index| index.predicate.is_none());
        whole.min_by_key(|index| !index.is_primary).map(|index| index.relation.oid)
    }

    /// The index of [`Self::find_locator`]. Raises an error if there is none.
    pub fn locator(&self) -> Oid {
        self.find_locator().unwrap_or_else(|| {
            let message = format!("rows of {} cannot be changed while it has no key", self.table);
            not_ready(message, "Give it a primary key, or call sbp_revert_table.").raise()
        })
    }

    /// The global index of each key.
    pub fn indexes(&self) -> impl Iterator<Item = Oid> {
        self.keys.iter().map(|key| key.global.relation.oid)
    }

    /// The global indexes that check each entry as it is written, and not when the statement ends or later.
    pub fn immediate_indexes(&self) -> impl Iterator<Item = Oid> {
        self.keys.iter().filter(|key| !key.global.is_deferrable).map(|key| key.global.relation.oid)
    }

    /// Whether two entries differ in a column that a key reads.
    pub fn have_different_keys(&self, one: &Fields, other: &Fields) -> bool {
        one.iter().zip(other).zip(&self.are_keyed).any(|((one, other), &is_keyed)| is_keyed && one != other)
    }
}

impl IndexCopy {
    fn pair_all(table: &Table, store: &Table) -> Vec<Self> {
        let ordinary =
            |table: &Table| table.indexes().into_iter().filter(|index| !index.is_unique && index.is_valid);
        let with_local = |global: Index| {
            let is_namesake = |local: &Index| {
                global.relation.name.text.strip_prefix("_sbp_") == Some(&local.relation.name.text)
            };
            let local =
                ordinary(table).filter(|local| global.is_like(local)).min_by_key(|local| !is_namesake(local));
            Self { global, local }
        };
        ordinary(store).map(with_local).collect()
    }
}

/// A unique key that holds across bins.
pub struct Key {
    /// The key's index on the store.
    pub global: Index,
    /// The key's index on the converted table, or on its inbox once the table has shards.
    pub local: Option<Index>,
    /// The numbers that the key's columns have in the converted table, with `None` for an expression.
    pub columns: Vec<Option<i64>>,
    /// The numbers of all the columns that the key is made from, including those in its expressions.
    pub made_from: BTreeSet<i64>,
}

impl Key {
    /// Pairs each global index with a local one of the same definition. Of several such, it takes the one that it was
    /// named after, or else the oldest.
    fn pair_all(table: &Table, store: &Table, bin: &Name) -> Vec<Self> {
        let mut unpaired = local_indexes(table);
        let mut take = |global: &Index, is_wanted: &dyn Fn(&Index) -> bool| {
            let position =
                unpaired.iter().position(|local| is_wanted(local) && local.is_wider(global, bin))?;
            Some(unpaired.remove(position))
        };
        let globals: Vec<_> =
            store.indexes().into_iter().filter(|index| index.is_unique && index.is_valid).collect();
        let is_namesake = |global: &Index, local: &Index| {
            global.relation.name.text.strip_prefix("_sbp_") == Some(&local.relation.name.text)
        };
        let by_name: Vec<_> =
            globals.iter().map(|global| take(global, &|local| is_namesake(global, local))).collect();

        let mut keys = Vec::new();
        for (global, local) in globals.into_iter().zip(by_name) {
            let local = local.or_else(|| take(&global, &|_| true));
            keys.push(Self::new(table, global, local));
        }
        keys
    }

    fn new(table: &Table, global: Index, local: Option<Index>) -> Self {
        let number_of = |name: Name| table.column(&name.text).map_or(0, |column| column.number);
        let columns = global.key_names().into_iter().map(|name| name.map(number_of)).collect();
        let made_from = global.columns_keyed().into_iter().map(number_of).collect();
        Self { global, local, columns, made_from }
    }

    /// The name that the user gave the key.
    pub fn name(&self) -> &Name {
        match &self.local {
            Some(local) if has_name_of_key(local) => &local.relation.name,
            _ => &self.global.relation.name,
        }
    }

    pub fn has_local_index(&self, index: Oid) -> bool {
        self.local.as_ref().is_some_and(|local| local.relation.oid == index)
    }
}

/// Whether a local index has the name of its key. Otherwise the global index has it.
pub fn has_name_of_key(local: &Index) -> bool {
    local.relation.kind == PARTITIONED_INDEX && !local.is_deferrable
}

/// The unique indexes that each partition has: those of the table, or if it has none, those of its inbox.
pub fn local_indexes(table: &Table) -> Vec<Index> {
    let unique_indexes =
        |table: &Table| -> Vec<_> { table.indexes().into_iter().filter(|index| index.is_unique).collect() };
    let indexes = unique_indexes(table);
    if indexes.is_empty()
        && let Some(inbox) = table.partition_of(Some(INBOX))
    {
        return unique_indexes(&inbox.table);
    }
    indexes
}

/// The error for a converted table whose directory cannot be used.
pub fn unusable(table: Oid) -> Failure {
    let name = pg::relation_name(table);
    not_ready(
        format!("the key directory of {name} is missing, or does not have its columns"),
        how_to_mend(table),
    )
}

/// A query for the entries that the rows of a table need.
pub fn entries(columns: Sql, rows: &Table) -> Sql {
    sql!("SELECT {columns} FROM {rows}", columns, rows)
}

/// A condition that the row `leaf` and the entry `entry` are identical in these columns. A hash join can serve it.
pub fn are_identical(columns: &[Attribute], table: &Table) -> Sql {
    let in_column = |column: &Attribute| {
        let is_required = table.column(&column.name.text).is_some_and(|original| original.is_required);
        let operand = |row: Sql| match column.of.kind {
            Kind::Integer | Kind::Uuid if is_required => column.operand(Some(row)),
            _ => sql!(r#"ROW({row}{name})::@text COLLATE @"C""#, row, name = column.name),
        };
        sql!("{leaf} @= {entry}", leaf = operand(sql!("leaf.")), entry = operand(sql!("entry.")))
    };
    Sql::join(columns.iter().map(in_column), " AND ")
}
