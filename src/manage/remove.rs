//! `sbp_drop_layout`.

use crate::layout::{Part, Record, routing};
use crate::pg::Lock;
use crate::shards::{self, partition_setup};
use crate::table::Table;

/// Drops a layout's state and triggers. Its table stays partitioned.
pub fn drop_layout(record: &Record) {
    let record = record.locked_for_change();
    record.as_owner(|| {
        if let Some(table) = record.part(Part::LeafTable) {
            routing::remove_triggers(&Table::locked(table, Lock::AccessShare));
            // Without its record, the copies that an unfinished move left would pass for rows.
            shards::finish_now(&record);
            for partition in Table::get(table).partitions() {
                partition_setup::remove(&partition.table);
            }
        }
        record.remove();
    });
}
