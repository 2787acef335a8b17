//! Foreign partitions, and moving a whole bin to, from or between servers.

use super::remote::use_spare;
use crate::layout::catalog::{Remote, printed};
use crate::layout::keys::Directory;
use crate::layout::record::registry;
use crate::layout::{INBOX, Layout, Table, partitions, routing, rows_would_be_lost};
use crate::pg::objects::{self, free_name};
use crate::pg::{Failure, Fire, Literal, Lock, Name, Sql, View, sql, system};

pub enum Destination<'a> {
    /// In this tablespace.
    Local(&'a Name),
    /// In a table that has been made there.
    Shard(&'a Remote),
}

/// What a partitioned table cannot have once a partition is foreign, each with the command that drops it.
fn local_only_keys(table: &Table) -> Vec<(String, Sql)> {
    let constraints = table.constraints();
    let keys = constraints.iter().filter(|it| it.is_own).filter_map(|it| {
        let kind = [(b'p', "primary key"), (b'u', "unique constraint"), (b'f', "foreign key")]
            .into_iter()
            .find(|kind| kind.0 == it.kind)?;
        Some((
            format!("{} \"{}\"", kind.1, it.name),
            sql!("ALTER TABLE {table} DROP CONSTRAINT {name}", table, name = it.name),
        ))
    });
    let indexes = table.indexes().into_iter().filter(|index| index.is_unique).map(|index| index.relation);
    let indexes = indexes.filter(|index| constraints.iter().all(|it| it.index != index.oid));
    keys.chain(indexes.map(|index| (format!("unique index {index}"), sql!("DROP INDEX {index}", index))))
        .collect()
}

/// Says up front what going to shards will take from the table.
pub fn announce(table: &Table) {
    let lost: Vec<_> = local_only_keys(table).into_iter().map(|key| key.0).collect();
    if !lost.is_empty() {
        Failure::remark(format!("with bins on other servers, {table} cannot keep its {}", lost.join(", ")))
            .detail(
                "The run that makes the first foreign partition leaves them to each local partition. Remote tables get the keys \
                 and the checks, but no foreign keys. ON CONFLICT with a target stops working on the table.",
            )
            .hint("Delete the rows under a node before the node itself: shards neither restrict nor cascade.")
            .notice();
    }
}

/// A detached partition keeps its copies, so no index is built again. It does lose its routing mark.
fn leave_keys_to_partitions(table: &Table) {
    let (keys, mut partitions) = (local_only_keys(table), table.partitions());
    if keys.is_empty() {
        return;
    }
    let directory = Directory::of(table.oid);
    partitions.sort_by_key(|partition| partition.bound.is_default);
    partitions.iter().for_each(|it| table.alter(sql!("DETACH PARTITION {partition}", partition = it.table)));
    Sql::join(keys.iter().map(|key| &key.1), "; ").run();
    for key in directory.iter().flat_map(|it| &it.keys).filter(|key| *key.name() != key.global.relation.name)
    {
        objects::rename(key.global.relation.oid, key.name(), true);
    }
    for partition in &partitions {
        table.alter(sql!(
            "ATTACH PARTITION {partition} {bound}",
            partition = partition.table,
            bound = partition.bound()
        ));
        routing::mark(&partition.table);
    }
}

/// Gives a bin a new partition with the rows of its old one, if it has one.
///
/// It is one local transaction. postgres_fdw commits the copy on the new shard before the local commit makes it
/// the partition, and the old remote table is dropped only after that. So a crash leaves one table that holds
/// the bin, and at most a spare one.
pub fn replace_partition(layout: &Layout, bin: i32, destination: Destination) -> Table {
    let table = &Table::locked(layout.table.oid, Lock::AccessExclusive);
    table.partitions().iter().for_each(|partition| Lock::AccessExclusive.take(partition.table.oid));
    layout.runnable();
    // Marks are about to be given that some partition may not have earned.
    layout.routes().filter(|_| !layout.triggers_are_current()).inspect(|routes| routes.set_complete(false));
    if let Destination::Shard(_) = destination {
        leave_keys_to_partitions(table);
    }
    let previous = table.partition_of(Some(bin)).filter(|it| it.names(Some(bin))).map(|previous| {
        partitions::let_go(layout, &previous);
        objects::rename(
            previous.table.oid,
            &free_name(previous.table.schema, &previous.table.name, "_old"),
            false,
        );
        Table::get(previous.table.oid)
    });
    let new = match destination {
        Destination::Local(tablespace) => partitions::create(
            layout,
            bin,
            Some(tablespace),
            table.partition_of(Some(INBOX)).map(|it| it.table).as_ref(),
        ),
        Destination::Shard(remote) => attach(layout, bin, remote),
    };
    if let Some(previous) = previous {
        copy_rows(layout, &previous, &sql!("true"), (&new, bin), Fire::Constraints);
        previous.remove();
    }
    new
}

fn attach(layout: &Layout, bin: i32, remote: &Remote) -> Table {
    let table = &layout.table;
    let new = table.make_beside(&table.name, &partitions::ending(bin), |name| {
        sql!(
            "CREATE FOREIGN TABLE {name} PARTITION OF {table} FOR VALUES IN ({bin}) SERVER {server}
             OPTIONS (schema_name {schema}, table_name {remote}, batch_size '500', fetch_size '2000')",
            name,
            table,
            bin,
            server = remote.server,
            schema = Literal::name(&remote.schema),
            remote = Literal::name(&remote.table)
        )
    });
    partitions::welcome(table, &new);
    use_spare(layout, remote);
    new
}

/// Copies rows into the partition of a bin, all of them or none, with each node's together. It adds no routes.
pub fn copy_rows(layout: &Layout, source: &Table, condition: &Sql, (target, bin): (&Table, i32), fire: Fire) {
    let is_users = |it: &crate::layout::catalog::TriggerEntry| {
        it.is_on_insert
            && ![registry().functions.route_row, registry().functions.keep_keys].contains(&it.function)
    };
    let fires = fire == Fire::All && target.triggers().iter().any(is_users);
    let twin = (target.is_foreign() && !fires).then(|| create_twin(target));
    let columns: Vec<_> = layout
        .table
        .columns()
        .into_iter()
        .filter(|column| !column.is_generated)
        .map(|column| column.name)
        .collect();
    let value =
        |name: &Name| if *name == layout.bin.name { sql!("{bin}", bin) } else { sql!("{name}", name) };
    let insert = sql!(
        "INSERT INTO {target} ({columns}) OVERRIDING SYSTEM VALUE SELECT {values} FROM {source} WHERE {condition} ORDER BY {parent}",
        target = twin.as_ref().unwrap_or(target),
        columns = Sql::join(&columns, ", "),
        values = Sql::join(columns.iter().map(value), ", "),
        source,
        condition,
        parent = layout.parent.name
    );
    let copied = insert.seeing(View::Latest).firing(fire).of_copies().run();
    twin.iter().for_each(Table::remove);
    if copied != count_rows(source, condition) {
        rows_would_be_lost(layout).raise()
    }
}

pub fn count_rows(table: &Table, condition: &Sql) -> u64 {
    let count =
        sql!("SELECT @count(*) FROM {table} WHERE {condition}", table, condition).rows(|row| row.integer(0));
    count.into_iter().flatten().sum::<i64>() as u64
}

/// A second foreign table for the remote table of a partition. postgres_fdw sends rows one by one to a table
/// that has a row trigger on INSERT, even a disabled one.
fn create_twin(partition: &Table) -> Table {
    let columns = printed(sql!(
        "(SELECT string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ')
          FROM pg_attribute WHERE attrelid = {table}::oid AND attnum > 0 AND NOT attisdropped AND attgenerated = '')",
        table = partition.oid.to_u32()
    ));
    let foreign = system::FOREIGN_TABLE
        .one(partition.oid, |entry| (entry.oid(c"ftserver"), entry.options(c"ftoptions")));
    let (server, options) = foreign.unwrap_or_default();
    let options = options
        .iter()
        .map(|(name, value)| sql!("{name} {value}", name = Name::new(name), value = Literal::new(value)));
    let (server, options) =
        (system::SERVER.one(server, |entry| entry.name(c"srvname")), Sql::join(options, ", "));
    let create = |name| {
        sql!(
            "CREATE FOREIGN TABLE {name} ({columns}) SERVER {server} OPTIONS ({options})",
            name,
            columns,
            server,
            options
        )
    };
    partition.make_beside(&partition.name, "_twin", create)
}
