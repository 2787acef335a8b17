//! Bins on other servers, as foreign partitions. docs/shards.md has the argument for each step's safety.

mod checks;
mod foreign;
mod remote;
mod transfer;

pub use checks::{obstacles, problems, require_sound};
pub use foreign::{Destination, announce, replace_partition};
pub use remote::{add_spare, create_remote_table, drop_spare_tables, provide_dblink, reserve};
pub use transfer::{Transfer, is_stale_copy, recover, shown};

use super::catalog::Partition;
use super::state::bins::{Bins, Place};
use super::{Layout, Part};
use crate::pg::Name;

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
    if servers(&layout, &layout.bins(), &layout.table.partitions()).is_empty() {
        return layout;
    }
    // The key may have been given another type.
    let has_other_keys =
        |table: &super::Table| table.column("keys").is_none_or(|keys| keys.of.element() != layout.id.of.oid);
    if let Some(table) = layout.state(Part::Transfer).filter(has_other_keys) {
        recover(&layout);
        table.remove();
    }
    layout.again().with(Part::Transfer, Some(layout.id.of)).with(Part::Spares, None).open()
}
