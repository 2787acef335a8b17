//! Copying and deleting many rows of a partition, local or remote.

use super::watch::baring;
use crate::layout::Layout;
use crate::layout::moves::rows_would_be_lost;
use crate::pg::{Fire, Literal, Name, Snapshot, Sql, sql};
use crate::table::{Partition, Remote, Table, printed};

/// A table to write, which need not be a partition yet.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub table: Option<&'a Table>,
    pub remote: Option<&'a Remote>,
}

impl<'a> Target<'a> {
    pub fn of(partition: &'a Partition) -> Self {
        Self { table: Some(&partition.table), remote: partition.remote.as_ref() }
    }

    /// Whether the user's triggers see its rows, and so may keep some from being written.
    fn fires_triggers(self, fire: Fire) -> bool {
        self.table.is_some_and(|table| table.fires_row_triggers(fire))
    }

    /// Runs `work` on it, or on a second foreign table for its remote table, unless the user's triggers are to
    /// fire. postgres_fdw sends rows one by one to a table that has a row trigger, even a disabled one.
    pub fn write<T>(self, layout: &Layout, fire: Fire, work: impl FnOnce(&Table) -> T) -> T {
        let Some(remote) = self.remote.filter(|_| !self.fires_triggers(fire)) else {
            let table = self.table.expect("it is local or remote");
            return baring(table, || work(table));
        };
        let twin = create_twin(&layout.table, remote);
        let result = work(&twin);
        twin.remove();
        result
    }
}

/// The end of a command that makes a foreign table.
pub fn foreign_options(remote: &Remote) -> Sql {
    sql!(
        "SERVER {server} OPTIONS (schema_name {schema}, table_name {table}, batch_size '500', fetch_size \
         '2000', async_capable 'true')",
        server = remote.server,
        schema = Literal::name(&remote.schema),
        table = Literal::name(&remote.table)
    )
}

fn create_twin(table: &Table, remote: &Remote) -> Table {
    let columns = printed(sql!(
        "(SELECT string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ')
          FROM pg_attribute WHERE attrelid = {table}::oid AND attnum > 0 AND NOT attisdropped)",
        table = table.oid.to_u32()
    ));
    let create = |name| {
        sql!(
            "CREATE FOREIGN TABLE {name} ({columns}) {options}",
            name,
            columns,
            options = foreign_options(remote)
        )
    };
    table.make_beside(&table.name, "_twin", create)
}

/// Copies rows for a bin, all of them or none, with each node's together. It adds no routes.
pub fn copy_rows(layout: &Layout, source: &Table, condition: &Sql, (target, bin): (Target, i32), fire: Fire) {
    let (generated, columns): (Vec<_>, Vec<_>) =
        layout.table.columns().into_iter().partition(|it| it.is_generated);
    let columns: Vec<_> = columns.into_iter().map(|column| column.name).collect();
    let value =
        |name: &Name| if *name == layout.bin.name { sql!("{bin}", bin) } else { sql!("{name}", name) };
    let copied = target.write(layout, fire, |table| {
        // postgres_fdw sends every column that its table has.
        for column in generated.iter().filter(|_| table.is_foreign() && !table.is_partition) {
            table.alter(sql!("DROP {column}", column = column.name));
        }
        let insert = sql!(
            "INSERT INTO {table} ({columns}) OVERRIDING SYSTEM VALUE SELECT {values} FROM {source} \
             WHERE {condition} ORDER BY {parent}",
            table,
            columns = Sql::join(&columns, ", "),
            values = Sql::join(columns.iter().map(value), ", "),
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

/// Says whether they are all gone, which a trigger can prevent.
pub fn delete_rows(layout: &Layout, target: Target, condition: &Sql, fire: Fire) -> bool {
    target.write(layout, fire, |table| {
        sql!("DELETE FROM {table} WHERE {condition}", table, condition)
            .under(Snapshot::Latest)
            .firing(fire)
            .of_copies()
            .run();
        !target.fires_triggers(fire) || count_rows(table, condition) == 0
    })
}

pub fn count_rows(table: &Table, condition: &Sql) -> u64 {
    let query = sql!("SELECT @count(*) FROM {table} WHERE {condition}", table, condition);
    query.under(Snapshot::Latest).rows(|row| row.integer(0)).into_iter().flatten().sum::<i64>() as u64
}
