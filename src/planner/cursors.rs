//! Has `WHERE CURRENT OF` ask its cursor only about the partitions that the cursor reads.
//!
//! PostgreSQL asks about each partition that the write has, and fails at one that the cursor lacks. A cursor lacks those
//! that were pruned, that the scan node is not in, and that a run has made since it was declared.

use super::facts::{Fact, partitions_under};
use super::{notes, shapes};
use crate::pg::bins::Shape;
use crate::pg::planning::{self, CursorName, Scan};

/// What a plan costs beyond its estimate if it is made without the name of its cursor, and so is made again at each start.
const REPLANNING_COST: f64 = 1e6;

pub fn keep_only_partitions_of(CursorName { term, value }: CursorName, scan: &mut Scan) {
    let table = scan.table;
    let partitions = value.map_or_else(Vec::new, |name| partitions_under(name, table));
    if value.is_none() {
        planning::surcharge(REPLANNING_COST);
    }
    let shape = shapes::of(table);
    let bins: Option<Vec<_>> = partitions.iter().map(|&partition| bin_in(partition, &shape)).collect();
    // With none, PostgreSQL says what is wrong with the cursor.
    if let Some(bins) = bins.filter(|bins| !bins.is_empty()) {
        scan.keep_only(bins.into_iter());
    }
    notes::add_for_every_start(&Fact::UnderCursor { table, name: term, partitions });
}

/// A bin that a partition takes.
fn bin_in(partition: pgrx::pg_sys::Oid, shape: &Shape) -> Option<i32> {
    let bound = &shape.members.iter().find(|member| member.oid == partition)?.bound;
    if bound.is_default {
        let is_listed =
            |bin: i32| shape.members.iter().any(|member| member.bound.values.contains(&Some(bin.into())));
        return (i32::MIN..).find(|&bin| !is_listed(bin));
    }
    bound.values.iter().flatten().find_map(|&bin| bin.try_into().ok())
}
