//! Bins on other servers, as foreign partitions. docs/shards.md has the argument for each step's safety.

mod checks;
mod foreign;
pub mod partition_setup;
pub mod relocation;
mod remote;
mod rows;
pub mod steps;
pub mod transfer;
pub mod versions;
pub mod watch;

pub use checks::{obstacles, problems, require_in_step, require_room, require_sound};
pub use foreign::{announce, house};
pub use remote::{add_spare, create_remote_table, drop_spare_tables, provide_dblink, reserve};

use super::catalog::Partition;
use super::state::bins::{Bins, Place};
use super::{Layout, Part, Record, Table, not_ready};
use crate::pg::{Failure, Lock, Name, Visibility};
use transfer::TransferHeader;

/// The foreign servers that a layout uses or is to use, in order.
pub fn servers(layout: &Layout, bins: &Bins, partitions: &[Partition]) -> Vec<Name> {
    let mut servers = layout.definition.settings().servers();
    servers.extend(bins.values().filter_map(|bin| bin.next.as_ref().and_then(Place::server)).cloned());
    servers.extend(partitions.iter().filter_map(|partition| Some(partition.remote.as_ref()?.server.clone())));
    servers.sort();
    servers.dedup();
    servers
}

/// With the tables that moves to and from shards are recorded in, if it has any shards.
pub fn prepare(layout: Layout) -> Layout {
    let (partitions, of) = (layout.table.partitions(), layout.id.of);
    if servers(&layout, &layout.bins(), &partitions).is_empty() {
        return layout;
    }
    // The key may have been given another type.
    let has_other_keys = |table: &Table| table.column("key").is_none_or(|it| it.of.oid != of.oid);
    if layout.state(Part::Changes).is_some_and(|it| has_other_keys(&it)) && unfinished(&layout).is_none() {
        [Part::Transfer, Part::Changes]
            .into_iter()
            .filter_map(|part| layout.state(part))
            .for_each(|it| it.remove());
    }
    let record = Part::OF_SHARDS.into_iter().fold(layout.again(), |record, part| record.with(part, Some(of)));
    partitions.iter().filter(|it| it.remote.is_some()).for_each(|it| partition_setup::fit(&it.table));
    record.open()
}

pub fn unfinished(record: &Record) -> Option<TransferHeader> {
    TransferHeader::find(record, Visibility::Latest)
}

/// For what would leave the copies of an unfinished move to pass for rows, or take rows for them.
pub fn refuse_unfinished(record: &Record, what: &str) {
    if unfinished(record).is_some() {
        not_ready(format!("cannot {what} while {record} has an unfinished move"), "Run sbp_maintain first.")
            .raise()
    }
}

/// Finishes what a run has left, in this one transaction and so under the table's lock.
pub fn finish_now(record: &Record) {
    if let Some(header) = unfinished(record) {
        let layout = record.open();
        Failure::remark(format!("{record}: finishing a move that was cut off")).notice();
        let tables = layout.table.partitions().into_iter().map(|it| it.table.oid);
        [layout.table.oid].into_iter().chain(tables).for_each(|table| Lock::AccessExclusive.take(table));
        layout.table.require_current_shards();
        require_in_step(&layout);
        steps::await_late_commit(&layout, header);
        steps::sweep(&layout, layout.definition.settings().fire());
        steps::forget(&layout);
    }
    relocation::abandon(record);
    drop_spare_tables(record);
}
