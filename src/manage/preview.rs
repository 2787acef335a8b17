//! `sbp_plan`.

use crate::layout::Record;
use crate::pg::{Cell, Lock, ResultSet};
use crate::run::plan::Plan;
use crate::shards;
use crate::table::not_ready;

/// Lists the moves that a run would make now, and warns of what it would leave out.
pub fn list_moves(record: &Record, rows: &mut ResultSet) {
    record.as_owner(|| {
        let layout = shards::runnable(record);
        Lock::AccessShare.take(layout.table.oid);
        if shards::unfinished(&layout).is_some() && !record.run_lock().is_held() {
            let hint = "Run sbp_maintain, which finishes it first.";
            not_ready(format!("{record} has an unfinished move"), hint).raise()
        }

        let mut plan = Plan::new(&layout);
        for left_out in plan.held {
            left_out.warning();
        }
        while let Some(planned) = plan.moves.pop() {
            rows.push([
                Cell::Typed(layout.id.of, planned.key()),
                planned.from.into(),
                Cell::Integer(planned.to.into()),
                Cell::Decimal(plan.before.unit.times(planned.weight)),
            ]);
        }
    });
}
