//! Readies a layout for shards, and ends what a run has left there.

use super::checks::require_in_step;
use super::remote::{self, drop_spare_tables};
use super::transfer::{self, unfinished};
use super::{partition_setup, relocation, steps, versions};
use crate::layout::state::bins::servers;
use crate::layout::{Layout, Part, Record};
use crate::pg::{Failure, Lock};
use crate::table::Table;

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
    let tables =
        [transfer::table(of), versions::table(), relocation::changes_table(of), remote::spares_table()];
    let record = tables.into_iter().fold(layout.again(), Record::with);
    partitions.iter().filter(|it| it.remote.is_some()).for_each(|it| partition_setup::fit(&it.table));
    record.open()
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
