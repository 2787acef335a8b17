//! Drops the partitions of drained bins.

use crate::layout::Layout;
use crate::pg::{Failure, Lock, sql};
use crate::shards::foreign::let_go;
use crate::table::Table;

/// Drops the partition of a drained bin, and says whether it was empty enough for that.
pub fn retire(layout: &Layout, bin: i32) -> bool {
    let Some(partition) = layout.table.partition_of(Some(bin)).filter(|it| it.bound.values.len() == 1) else {
        return true;
    };
    let table = &Table::locked(partition.table.oid, Lock::AccessExclusive);
    let is_empty =
        sql!("SELECT FROM {all} WHERE {bin} LIMIT 1", all = layout.table, bin = layout.in_bins([Some(bin)]))
            .run()
            == 0;
    if is_empty {
        let name = table.to_string();
        let_go(layout, &partition);
        table.remove();
        Failure::remark(format!("{}: dropped {name}, which is drained", **layout)).notice();
    }
    is_empty
}
