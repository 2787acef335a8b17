//! The partitions of a table, and the bins that they take.

use pgrx::pg_sys::Oid;

use super::relation::{Table, children};
use crate::pg::objects::schema_name;
use crate::pg::system::{self, Bound};
use crate::pg::{Fragment, Name, Sql, sql};

/// The bin in which new rows wait.
pub const INBOX: i32 = -1;

#[derive(Clone)]
pub struct Partition {
    pub table: Table,
    pub bound: Bound,
    pub remote: Option<Remote>,
}

/// A table on a shard.
#[derive(Clone, PartialEq, Eq)]
pub struct Remote {
    pub server: Name,
    pub schema: Name,
    pub table: Name,
}

impl Table {
    /// Locks the table, and then each partition that it has by then.
    pub fn lock_with_partitions(&self, lock: crate::pg::Lock) {
        lock.take(self.oid);
        for partition in self.partitions() {
            lock.take(partition.table.oid);
        }
    }

    /// In the order in which they were made.
    pub fn partitions(&self) -> Vec<Partition> {
        let mut all = children(self.oid);
        all.sort_by_key(|oid| oid.to_u32());
        all.into_iter().filter_map(Partition::find).collect()
    }

    /// The partition that takes the rows of a bin.
    pub fn partition_of(&self, bin: Option<i32>) -> Option<Partition> {
        let takers = self.partitions().into_iter().filter(|it| it.names(bin) || it.bound.is_default);
        takers.min_by_key(|it| it.bound.is_default)
    }
}

impl Partition {
    pub fn find(oid: Oid) -> Option<Self> {
        let (table, bound) = system::CLASS.one(oid, |entry| (Table::read(entry), entry.bound()))?;
        let remote = |entry: &system::Entry| {
            let options = entry.options(c"ftoptions");
            let option = |wanted| options.iter().find(|it| it.0 == wanted).map(|it| Name::new(&it.1));
            Some(Remote {
                server: system::SERVER.one(entry.oid(c"ftserver"), |server| server.name(c"srvname"))?,
                schema: option("schema_name").unwrap_or_else(|| schema_name(table.schema)),
                table: option("table_name").unwrap_or_else(|| table.name.clone()),
            })
        };
        let remote = if table.is_foreign() { system::FOREIGN_TABLE.one(oid, remote).flatten() } else { None };
        table.is_partition.then_some(Self { table, bound, remote })
    }

    pub fn names(&self, bin: Option<i32>) -> bool {
        self.bound.values.contains(&bin.map(i64::from))
    }

    pub fn bins(&self) -> impl Iterator<Item = i32> {
        self.bound.values.iter().flatten().filter_map(|&bin| bin.try_into().ok())
    }

    /// As ATTACH PARTITION takes it.
    pub fn bound(&self) -> Sql {
        let value = |value: &Option<i64>| value.map_or(sql!("NULL"), |value| sql!("{value}", value));
        let values = Sql::join(self.bound.values.iter().map(value), ", ");
        if self.bound.is_default { sql!("DEFAULT") } else { sql!("FOR VALUES IN ({values})", values) }
    }
}

impl Fragment for Remote {
    fn write(&self, to: &mut Sql) {
        sql!("{schema}.{table}", schema = self.schema, table = self.table).write(to);
    }
}
