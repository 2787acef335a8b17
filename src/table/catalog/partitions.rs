//! The partitions of a table, and the bins that they take.

use pgrx::pg_sys::Oid;

use super::relation::{Table, children};
use crate::pg::objects::schema_name;
use crate::pg::system::{self, Bound, Entry};
use crate::pg::{Fragment, Lock, Name, Sql, sql};

/// The bin in which new rows wait. The partition that takes it is the table's inbox.
pub const INBOX: i32 = -1;

#[derive(Clone)]
pub struct Partition {
    pub table: Table,
    pub bound: Bound,
    /// The table that holds the rows, if the partition is a foreign table.
    pub remote: Option<Remote>,
}

impl Partition {
    /// Reads a relation, if it exists and is a partition.
    pub fn find(oid: Oid) -> Option<Self> {
        let (table, bound) = system::CLASS.one(oid, |entry| (Table::read(entry), entry.bound()))?;
        let remote = if table.is_foreign() { Remote::of(&table) } else { None };
        table.is_partition.then_some(Self { table, bound, remote })
    }

    /// Whether the partition's bound lists this bin, where `None` stands for NULL.
    pub fn lists(&self, bin: Option<i32>) -> bool {
        self.bound.values.contains(&bin.map(i64::from))
    }

    /// The bins that the partition's bound lists, without NULL.
    pub fn bins(&self) -> impl Iterator<Item = i32> {
        self.bound.values.iter().flatten().filter_map(|&bin| bin.try_into().ok())
    }

    /// The partition's bound, as ATTACH PARTITION takes it.
    pub fn bound(&self) -> Sql {
        if self.bound.is_default {
            return sql!("DEFAULT");
        }
        let literal = |value: &Option<i64>| value.map_or(sql!("NULL"), |value| sql!("{value}", value));
        sql!("FOR VALUES IN ({values})", values = Sql::join(self.bound.values.iter().map(literal), ", "))
    }
}

/// A table on a shard.
#[derive(Clone, PartialEq, Eq)]
pub struct Remote {
    pub server: Name,
    pub schema: Name,
    pub table: Name,
}

impl Remote {
    /// The table that postgres_fdw reads for a foreign table.
    fn of(foreign: &Table) -> Option<Self> {
        let read = |entry: &Entry| {
            let options = entry.options(c"ftoptions");
            let option = |wanted| {
                options.iter().find(|option| option.name == wanted).map(|option| Name::new(&option.value))
            };
            Some(Self {
                server: system::SERVER.one(entry.oid(c"ftserver"), |server| server.name(c"srvname"))?,
                schema: option("schema_name").unwrap_or_else(|| schema_name(foreign.schema)),
                table: option("table_name").unwrap_or_else(|| foreign.name.clone()),
            })
        };
        system::FOREIGN_TABLE.one(foreign.oid, read).flatten()
    }
}

impl Fragment for Remote {
    fn write(&self, to: &mut Sql) {
        sql!("{schema}.{table}", schema = self.schema, table = self.table).write(to);
    }
}

impl Table {
    /// The table's partitions, in the order in which they were made.
    pub fn partitions(&self) -> Vec<Partition> {
        let mut all = children(self.oid);
        all.sort_by_key(|oid| oid.to_u32());
        all.into_iter().filter_map(Partition::find).collect()
    }

    /// The table's partitions at every level, each before its own.
    pub fn descendants(&self) -> Vec<Table> {
        let mut all: Vec<_> = self.partitions().into_iter().map(|partition| partition.table).collect();
        let mut done = 0;
        while let Some(table) = all.get(done) {
            if table.is_partitioned() {
                let below = table.partitions();
                all.extend(below.into_iter().map(|partition| partition.table));
            }
            done += 1;
        }
        all
    }

    /// The partition that takes the rows of a bin: the one that lists it, or else the default partition.
    pub fn partition_of(&self, bin: Option<i32>) -> Option<Partition> {
        let mut takers = self.partitions();
        takers.retain(|partition| partition.lists(bin) || partition.bound.is_default);
        takers.into_iter().min_by_key(|partition| partition.bound.is_default)
    }

    /// Locks the table, and then each partition that it has by then.
    pub fn lock_with_partitions(&self, lock: Lock) {
        lock.take(self.oid);
        for partition in self.partitions() {
            lock.take(partition.table.oid);
        }
    }
}

/// Whether DETACH PARTITION CONCURRENTLY has taken a partition out of its table's queries, and has yet to finish.
pub fn is_being_detached(partition: Oid) -> bool {
    system::PARENTS.one(partition, |entry| entry.flag(c"inhdetachpending")) == Some(true)
}
