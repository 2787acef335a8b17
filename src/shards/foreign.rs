//! Makes and detaches foreign partitions, and takes from a table the keys that it must give up to have them.

use super::rows::foreign_options;
use super::runnable::runnable;
use super::spares::{add_spare, use_spare};
use super::{partition_setup, versions};
use crate::layout::{Layout, Part, partitions, routing};
use crate::pg::{Failure, Sql, objects, sql, transaction};
use crate::table::catalog::constraints::{FOREIGN_KEY, PRIMARY_KEY, UNIQUE};
use crate::table::keys::Directory;
use crate::table::{Partition, Remote, Table};

/// A key or a unique index, which a partitioned table cannot have once a partition is foreign.
struct LocalOnlyKey {
    description: String,
    drop_command: Sql,
}

fn local_only_keys(table: &Table) -> Vec<LocalOnlyKey> {
    let constraints = table.constraints();
    let mut keys = Vec::new();
    for constraint in constraints.iter().filter(|constraint| constraint.is_own) {
        let kind = match constraint.kind {
            PRIMARY_KEY => "primary key",
            UNIQUE => "unique constraint",
            FOREIGN_KEY => "foreign key",
            _ => continue,
        };
        let name = &constraint.name;
        keys.push(LocalOnlyKey {
            description: format!("{kind} \"{name}\""),
            drop_command: sql!("ALTER TABLE {table} DROP CONSTRAINT {name}", table, name),
        });
    }
    for index in table.indexes() {
        let is_of_constraint = constraints.iter().any(|constraint| constraint.index == index.relation.oid);
        if index.is_unique && !is_of_constraint {
            keys.push(LocalOnlyKey {
                description: format!("unique index {}", index.relation),
                drop_command: sql!("DROP INDEX {index}", index = index.relation),
            });
        }
    }
    keys
}

/// Says up front, in a NOTICE, what going to shards will take from a table.
pub fn announce(table: &Table) {
    let lost: Vec<_> = local_only_keys(table).into_iter().map(|key| key.description).collect();
    if lost.is_empty() {
        return;
    }
    Failure::remark(format!("with bins on other servers, {table} cannot keep its {}", lost.join(", ")))
        .detail(
            "The run that makes the first foreign partition leaves them to each local partition. \
             A key directory keeps keys unique across servers. \
             Remote tables get no foreign keys. \
             ON CONFLICT with a target stops working on the table.",
        )
        .hint("Delete the rows under a node before the node itself: shards neither restrict nor cascade.")
        .notice();
}

/// Drops a table's local-only keys while its partitions are detached. A detached partition keeps its copies of them,
/// so no index is built again. It does lose its routing mark.
fn leave_keys_to_partitions(table: &Table) {
    let keys = local_only_keys(table);
    if keys.is_empty() {
        return;
    }
    let mut partitions = table.partitions();
    partitions.sort_by_key(|partition| partition.bound.is_default);
    let directory = Directory::of(table.oid);

    for partition in &partitions {
        table.alter(sql!("DETACH PARTITION {partition}", partition = partition.table));
    }
    Sql::join(keys.iter().map(|key| &key.drop_command), "; ").run();

    // The names of the dropped keys are free for the directory's indexes.
    if let Some(directory) = &directory {
        for key in &directory.keys {
            if *key.name() != key.global.relation.name {
                objects::rename_index(key.global.relation.oid, key.name());
            }
        }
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

/// Gives a bin that has no partition a foreign one, for a remote table that has been made. The caller holds the
/// table's lock.
pub fn create_partition(layout: &Layout, bin: i32, remote: &Remote) -> Table {
    runnable(layout);
    layout.turn_routing_off_unless_current();
    let table = &layout.table;
    leave_keys_to_partitions(table);

    let new = table.make_beside(&table.name, &partitions::name_ending(bin), |name| {
        sql!(
            "CREATE FOREIGN TABLE {name} PARTITION OF {table} FOR VALUES IN ({bin}) {options}",
            name,
            table,
            bin,
            options = foreign_options(remote)
        )
    });
    partitions::finish(table, &new);
    partition_setup::add_missing(&new);
    use_spare(layout, remote);

    if let Some(partition) = Partition::find(new.oid) {
        let version = versions::range(layout, &partition).lowest;
        if version > 0 {
            versions::stamp(remote, version);
        }
        versions::change(layout, &partition, |range| range.raised_at = transaction::clock());
    }
    new
}

/// Detaches a partition that this transaction will drop. A later transaction drops its remote table, if it has one.
pub fn detach_partition(layout: &Layout, partition: &Partition) {
    if let Some(remote) = &partition.remote
        && layout.part(Part::Spares).is_some()
    {
        add_spare(layout, remote);
    }
    layout.table.alter(sql!("DETACH PARTITION {partition}", partition = partition.table));
}
