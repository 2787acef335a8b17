//! What a rebalance leaves undone.

use sbp_core::decimal::Unit;
use sbp_core::rebalance::Unmended;

use crate::packing::phrases::counted;
use crate::pg::Failure;

/// A remark on what is still wrong after the moves, if anything is. `has_budget` says whether the option
/// `max_moved` is set.
pub fn of_unmended(left: Unmended, unit: Unit, has_budget: bool) -> Option<Failure> {
    let mut problems = Vec::new();
    if left.overfull_bins > 0 {
        let bins = counted(left.overfull_bins, "bin", "bins");
        problems.push(format!("{bins} over capacity by {}", unit.times(left.overload)));
    }
    if left.undrained > 0 {
        let leaves = counted(left.undrained, "leaf", "leaves");
        problems.push(format!("{leaves} of weight {} to drain", unit.times(left.undrained_weight)));
    }
    if left.against_rules > 0 {
        let leaves = counted(left.against_rules, "leaf", "leaves");
        problems.push(format!("{leaves} against pin, keep_together or isolate"));
    }
    if problems.is_empty() {
        return None;
    }

    let (cause, hint) = if has_budget {
        ("max_moved stops the rebalance short", "Apply these moves and call again, or raise \"max_moved\".")
    } else {
        ("the bins are too full to trade any more leaves safely", "Allow another bin, or a larger capacity.")
    };
    Some(Failure::remark(format!("{cause}; left: {}", problems.join(", "))).hint(hint))
}
