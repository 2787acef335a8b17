//! `sbp_plan`.

use crate::layout::Record;
use crate::pg::{Cell, Failure, Lock, ResultSet};
use crate::run::plan::Plan;
use crate::shards;
use crate::table::not_ready;

/// `sbp_plan`.
pub fn show(record: &Record, rows: &mut ResultSet) {
    record.as_owner(|| {
        let layout = shards::runnable(record);
        Lock::AccessShare.take(layout.table.oid);
        if shards::unfinished(&layout).is_some() && !record.run_lock().is_held() {
            not_ready(
                format!("{record} has an unfinished move"),
                "Run sbp_maintain, which finishes it first.",
            )
            .raise()
        }
        let mut plan = Plan::new(&layout);
        plan.held.into_iter().for_each(Failure::warning);
        while let Some(it) = plan.moves.pop() {
            let weight = Cell::Decimal(plan.before.unit.times(it.weight));
            rows.push([Cell::Typed(layout.id.of, it.key()), it.from.into(), Some(it.to).into(), weight]);
        }
    });
}
