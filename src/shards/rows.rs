//! Finds the partition that has a bin's rows, and copies, deletes and counts many rows, local or remote.

use super::transfer::shown;
use super::watch::with_copies_visible;
use crate::layout::Layout;
use crate::layout::moves::rows_would_be_lost;
use crate::pg::{Failure, Fire, Literal, Name, Snapshot, Sql, sql};
use crate::table::{Partition, Remote, Table, not_ready, printed};

/// The partition that takes the rows of a bin, which may be the default one. It raises an error if there is none.
pub fn required_partition(layout: &Layout, bin: Option<i32>) -> Partition {
    layout.table.partition_of(bin).unwrap_or_else(|| lost_partition(bin).raise())
}

/// The error for a bin whose partition has gone in the middle of a move.
pub fn lost_partition(bin: Option<i32>) -> Failure {
    not_ready(format!("bin {} has lost its partition", shown(bin)), "Run sbp_maintain again.")
}

/// A table to write, which need not be a partition yet.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    /// A table on the coordinator.
    Local(&'a Table),
    /// A foreign partition, and the table on a shard that it points at.
    Foreign { partition: &'a Table, remote: &'a Remote },
    /// A table on a shard that no partition points at yet.
    Remote(&'a Remote),
}

impl<'a> Target<'a> {
    pub fn of(partition: &'a Partition) -> Self {
        match &partition.remote {
            Some(remote) => Self::Foreign { partition: &partition.table, remote },
            None => Self::Local(&partition.table),
        }
    }

    /// Whether the user's triggers see the rows that are written, and so may keep some from it.
    fn fires_triggers(self, fire: Fire) -> bool {
        match self {
            Self::Local(table) | Self::Foreign { partition: table, .. } => table.fires_row_triggers(fire),
            Self::Remote(_) => false,
        }
    }

    /// Runs `work` on the table through which the target is to be written.
    ///
    /// postgres_fdw sends rows one by one to a table that has a row trigger, even a disabled one. So a remote table is
    /// written through a second foreign table, its *twin*, unless the user's triggers are to fire.
    fn write<T>(self, layout: &Layout, fire: Fire, work: impl FnOnce(&Table) -> T) -> T {
        match self {
            Self::Local(table) => with_copies_visible(table, || work(table)),
            Self::Foreign { partition, .. } if self.fires_triggers(fire) => {
                with_copies_visible(partition, || work(partition))
            }
            Self::Foreign { remote, .. } | Self::Remote(remote) => {
                let twin = create_twin(&layout.table, remote);
                let result = work(&twin);
                twin.remove();
                result
            }
        }
    }
}

/// The SERVER and OPTIONS clauses of a command that makes a foreign table.
pub fn foreign_options(remote: &Remote) -> Sql {
    sql!(
        "SERVER {server}
         OPTIONS (schema_name {schema}, table_name {table},
                  batch_size '500', fetch_size '2000', async_capable 'true')",
        server = remote.server,
        schema = Literal::name(&remote.schema),
        table = Literal::name(&remote.table)
    )
}

/// Makes a foreign table for a remote table, with the leaf table's columns and nothing else.
fn create_twin(table: &Table, remote: &Remote) -> Table {
    let columns = printed(sql!(
        "(SELECT string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ')
          FROM pg_attribute WHERE attrelid = {table}::oid AND attnum > 0 AND NOT attisdropped)",
        table = table.oid.to_u32()
    ));
    table.make_beside(&table.name, "_twin", |name| {
        let options = foreign_options(remote);
        sql!("CREATE FOREIGN TABLE {name} ({columns}) {options}", name, columns, options)
    })
}

/// Copies the rows that meet a condition into a target, where they get `bin` as their bin. It copies all of them or
/// none, with each node's rows together, and adds no routes.
pub fn copy_rows(layout: &Layout, source: &Table, condition: &Sql, target: Target, bin: i32, fire: Fire) {
    let (generated, plain): (Vec<_>, Vec<_>) =
        layout.table.columns().into_iter().partition(|column| column.is_generated);
    let columns: Vec<_> = plain.into_iter().map(|column| column.name).collect();
    let value_of =
        |name: &Name| if *name == layout.bin.name { sql!("{bin}", bin) } else { sql!("{name}", name) };

    let copied = target.write(layout, fire, |table| {
        let is_twin = table.is_foreign() && !table.is_partition;
        if is_twin {
            // postgres_fdw sends every column that its table has.
            for column in &generated {
                table.alter(sql!("DROP {column}", column = column.name));
            }
        }
        let insert = sql!(
            "INSERT INTO {table} ({columns}) OVERRIDING SYSTEM VALUE
             SELECT {values} FROM {source} WHERE {condition} ORDER BY {parent}",
            table,
            columns = Sql::join(&columns, ", "),
            values = Sql::join(columns.iter().map(value_of), ", "),
            source,
            condition,
            parent = layout.parent.name
        );
        insert.under(Snapshot::Latest).firing(fire).of_copies().run()
    });

    if target.fires_triggers(fire) && copied != count_rows(source, condition) {
        rows_would_be_lost(layout).raise()
    }
}

/// Deletes the copies that meet a condition. Returns whether they are all gone, which a trigger can prevent.
pub fn delete_rows(layout: &Layout, target: Target, condition: &Sql, fire: Fire) -> bool {
    target.write(layout, fire, |table| {
        let delete = sql!("DELETE FROM {table} WHERE {condition}", table, condition);
        delete.under(Snapshot::Latest).firing(fire).of_copies().run();
        !target.fires_triggers(fire) || count_rows(table, condition) == 0
    })
}

pub fn count_rows(table: &Table, condition: &Sql) -> u64 {
    let query = sql!("SELECT @count(*) FROM {table} WHERE {condition}", table, condition);
    let count = query.under(Snapshot::Latest).rows(|row| row.integer(0)).pop().flatten();
    count.unwrap_or(0) as u64
}
