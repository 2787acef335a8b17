//! Foreign partitions, and the keys that a table gives up to have them.

use super::remote::{self, use_spare};
use super::rows::foreign_options;
use super::{partition_setup, runnable, versions};
use crate::layout::{Layout, Part, partitions, routing};
use crate::pg::{Failure, Sql, objects, sql, transaction};
use crate::table::keys::Directory;
use crate::table::{Partition, Remote, Table};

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
                "The run that makes the first foreign partition leaves them to each local partition. A key \
                 directory keeps \
                 keys unique across servers. Remote tables get no foreign keys. ON CONFLICT with a target stops \
                 working on the table.",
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

/// Under the table's lock, gives a bin that has no partition one on a shard.
pub fn house(layout: &Layout, bin: i32, remote: &Remote) -> Table {
    runnable::runnable(layout);
    // Marks are about to be given that some partition may not have earned.
    layout.routes().filter(|_| !layout.triggers_are_current()).inspect(|routes| routes.set_complete(false));
    leave_keys_to_partitions(&layout.table);
    let table = &layout.table;
    let new = table.make_beside(&table.name, &partitions::name_ending(bin), |name| {
        let options = foreign_options(remote);
        sql!(
            "CREATE FOREIGN TABLE {name} PARTITION OF {table} FOR VALUES IN ({bin}) {options}",
            name,
            table,
            bin,
            options
        )
    });
    partitions::finish(table, &new);
    partition_setup::fit(&new);
    use_spare(layout, remote);
    if let Some(partition) = Partition::find(new.oid) {
        let version = versions::range(layout, &partition).lowest;
        (version > 0).then(|| versions::stamp(remote, version));
        versions::change(layout, &partition, |it| it.raised_at = transaction::clock());
    }
    new
}

/// Detaches a partition that this transaction will drop. A later one drops its remote table.
pub fn let_go(layout: &Layout, partition: &Partition) {
    if let Some(remote) = partition.remote.as_ref().filter(|_| layout.part(Part::Spares).is_some()) {
        remote::add_spare(layout, remote);
    }
    layout.table.alter(sql!("DETACH PARTITION {partition}", partition = partition.table));
}
