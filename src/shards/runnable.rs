//! Whether a layout can run: it has no obstacle of its own, and none to having its shards.

use super::obstacles::of_shards;
use crate::layout::obstacles::{of_definition, of_moves};
use crate::layout::{Layout, Record};
use crate::pg::Failure;

/// Opens a layout, or raises all that keeps it from running.
pub fn runnable(record: &Record) -> Layout {
    try_runnable(record).unwrap_or_else(|problems| record.cannot_run(problems))
}

/// Opens a layout, or returns what keeps it from running. Each group of checks takes for granted that the one before
/// found nothing.
pub fn try_runnable(record: &Record) -> Result<Layout, Vec<Failure>> {
    let layout = record.try_open()?;

    let problems = of_definition(&layout);
    if !problems.is_empty() {
        return Err(problems);
    }

    let bins = layout.bins();
    let partitions = layout.table.partitions();
    let mut problems = of_moves(&layout, &bins, &partitions);
    problems.extend(of_shards(&layout, &bins, &partitions));
    if problems.is_empty() { Ok(layout) } else { Err(problems) }
}
