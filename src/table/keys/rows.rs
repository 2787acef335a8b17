//! Finds the row that an entry stands for, without a statement.

use std::ops::ControlFlow::Break;
use std::rc::Rc;

use foldhash::HashMap;
use pgrx::pg_sys::Oid;

use super::directory::{Directory, Key};
use crate::pg::cache::{self, Cache};
use crate::pg::{Comparison, Fields, Found, Indexed, Lock, SearchType, Value, Visibility};
use crate::table::catalog::relation::Table;

/// One key of an entry, by which both the entry and its row can be found.
pub struct RowKey<'a> {
    directory: &'a Directory,
    key: &'a Key,
    types: Vec<SearchType>,
    values: Vec<Value<'a>>,
}

/// What has come of looking for a row.
pub enum Sought<T> {
    Found(T),
    Absent,
    /// The row's partition is on a shard, is partitioned itself, or is locked against readers.
    OutOfReach,
}

impl<'a> RowKey<'a> {
    /// The first key of plain columns in which the entry has no null. Any that a foreign key points at is such a key.
    pub fn of(directory: &'a Directory, entry: &'a Fields) -> Option<Self> {
        let mut whole =
            directory.keys.iter().filter(|key| key.global.predicate.is_none() && !key.global.is_deferrable);
        whole.find_map(|key| {
            let mut types = Vec::new();
            let mut values = Vec::new();
            for &number in &key.global.key {
                let position = directory.columns.iter().position(|column| column.number == number)?;
                types.push(SearchType { given: directory.columns[position].of, taken_as: Oid::INVALID });
                values.push(entry[position].as_ref()?.value());
            }
            Some(Self { directory, key, types, values })
        })
    }

    /// Reads the entry that has this key by now.
    pub fn latest_entry<T>(&self, read: impl FnOnce(&mut Found) -> T) -> Option<T> {
        let indexed = Indexed { table: self.directory.store.oid, index: self.key.global.relation.oid };
        self.first_in(indexed, Visibility::Latest, read)
    }

    /// Visits the row that has this key in a bin. This waits for no lock on a table: the caller has locked the
    /// directory, which a command that locks the table first would then wait for.
    pub fn row_in<T>(
        &self,
        bin: Option<i64>,
        visibility: Visibility,
        visit: impl FnOnce(&mut Found) -> T,
    ) -> Sought<T> {
        let has_table = Lock::RowShare.try_take(self.directory.table.oid);
        let Some(indexed) = self.locked_home(bin) else { return Sought::OutOfReach };
        let found = self.first_in(indexed, visibility, visit);
        // Whoever has the table, or waits for it, will want the partition next.
        if !has_table {
            Lock::RowShare.give_back(indexed.table);
            Lock::AccessShare.give_back(indexed.table);
        }
        found.map_or(Sought::Absent, Sought::Found)
    }

    /// The partition that takes a bin, with its index for this key.
    fn locked_home(&self, bin: Option<i64>) -> Option<Indexed> {
        let table = self.directory.table.oid;
        loop {
            let generation = cache::generation();
            let partition = Homes::of(table)?.of_bin(bin)?;
            if !Lock::RowShare.try_take(partition) {
                return None;
            }
            let index = *local_indexes(table, partition)?.get(&self.key.global.relation.oid)?;
            // Taking the lock may have brought word of a change.
            if cache::generation() == generation {
                return Some(Indexed { table: partition, index });
            }
        }
    }

    fn first_in<T>(
        &self,
        indexed: Indexed,
        visibility: Visibility,
        visit: impl FnOnce(&mut Found) -> T,
    ) -> Option<T> {
        let mut visit = Some(visit);
        let mut result = None;
        indexed.search(visibility, &self.types, Comparison::Equal, |finder| {
            finder.each(&self.values, |row| {
                result = visit.take().map(|visit| visit(row));
                Break(())
            })
        });
        result
    }
}

/// The partition of each bin.
#[derive(Default)]
struct Homes {
    listed: HashMap<Option<i64>, Oid>,
    default: Option<Oid>,
}

impl Homes {
    fn of(table: Oid) -> Option<Rc<Self>> {
        thread_local!(static CACHE: Cache<Homes> = Cache::default());
        CACHE.with(|cache| cache.get(table, || Self::read(table)))
    }

    fn read(table: Oid) -> Option<Self> {
        let mut homes = Self::default();
        for partition in Table::find(table)?.partitions() {
            if partition.bound.is_default {
                homes.default = Some(partition.table.oid);
            }
            homes.listed.extend(partition.bound.values.iter().map(|&bin| (bin, partition.table.oid)));
        }
        Some(homes)
    }

    fn of_bin(&self, bin: Option<i64>) -> Option<Oid> {
        self.listed.get(&bin).copied().or(self.default)
    }
}

/// The index that a plain partition has for each key, by the key's global index.
fn local_indexes(table: Oid, partition: Oid) -> Option<Rc<HashMap<Oid, Oid>>> {
    thread_local!(static CACHE: Cache<HashMap<Oid, Oid>> = Cache::default());
    let read = || {
        let directory = Directory::of(table)?;
        let indexes =
            Table::find(partition).filter(|partition| partition.is_plain() && partition.is_heap())?.indexes();
        let pair = |key: &Key| {
            let local =
                indexes.iter().find(|local| local.is_valid && local.is_wider(&key.global, &directory.bin))?;
            Some((key.global.relation.oid, local.relation.oid))
        };
        Some(directory.keys.iter().filter_map(pair).collect())
    };
    CACHE.with(|cache| cache.get(partition, read))
}
