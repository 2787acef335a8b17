//! Whether a layout can run: it has no obstacle of its own, and none on a shard.

use super::checks;
use crate::layout::obstacles::{of_definition, of_moves};
use crate::layout::{Layout, Record};
use crate::pg::Failure;

/// The layout, or everything that keeps it from running. Each group takes for granted that the one before
/// found nothing.
pub fn try_runnable(record: &Record) -> Result<Layout, Vec<Failure>> {
    let layout = record.try_open()?;
    let mut problems = of_definition(&layout);
    if problems.is_empty() {
        let bins = layout.bins();
        let partitions = layout.table.partitions();
        problems.extend(of_moves(&layout, &bins, &partitions));
        problems.extend(checks::obstacles(&layout, &bins, &partitions));
    }
    if problems.is_empty() { Ok(layout) } else { Err(problems) }
}

/// Opens a layout, or raises all that keeps it from running.
pub fn runnable(record: &Record) -> Layout {
    try_runnable(record).unwrap_or_else(|problems| record.cannot_run(problems))
}
