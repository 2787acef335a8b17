//! Readies a layout for shards, and ends what a run has left there.

use super::checks::require_in_step;
use super::spares::{drop_spare_tables, spares_table};
use super::transfer::{self, unfinished};
use super::{partition_setup, relocation, steps, versions};
use crate::layout::state::bins::servers;
use crate::layout::{Layout, Part, Record};
use crate::pg::{Failure, Lock};

/// Gives a layout that has or is to have shards the tables that record moves to and from them, and sets up its
/// foreign partitions. Returns the layout as it is then.
pub fn prepare(layout: Layout) -> Layout {
    let partitions = layout.table.partitions();
    if servers(&layout, &layout.bins(), &partitions).is_empty() {
        return layout;
    }

    if has_outdated_key_type(&layout) && unfinished(&layout).is_none() {
        for part in [Part::Transfer, Part::Changes] {
            if let Some(table) = layout.state(part) {
                table.remove();
            }
        }
    }
    let key_type = layout.id.of;
    let record = layout
        .reread()
        .with_table(transfer::table(key_type))
        .with_table(versions::table())
        .with_table(relocation::changes_table(key_type))
        .with_table(spares_table());

    for partition in &partitions {
        if partition.remote.is_some() {
            partition_setup::add_missing(&partition.table);
        }
    }
    record.open()
}

/// Whether the leaf table's key has been given another type since the tables that hold its keys were made.
fn has_outdated_key_type(layout: &Layout) -> bool {
    let Some(changes) = layout.state(Part::Changes) else { return false };
    changes.column("key").is_none_or(|key| key.of.oid != layout.id.of.oid)
}

/// Finishes what a run has left, in this one transaction and so under the table's lock.
pub fn finish_now(record: &Record) {
    if let Some(header) = unfinished(record) {
        let layout = record.open();
        Failure::remark(format!("{record}: finishing a move that was cut off")).notice();
        layout.table.lock_with_partitions(Lock::AccessExclusive);
        layout.table.require_current_shards();
        require_in_step(&layout);

        steps::await_late_commit(&layout, header);
        steps::sweep(&layout, layout.definition.settings().fire());
        steps::forget(&layout);
    }
    relocation::abandon(record);
    drop_spare_tables(record);
}
