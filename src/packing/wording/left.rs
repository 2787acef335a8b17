//! What a rebalance leaves undone.

use sbp_core::decimal::Unit;
use sbp_core::rebalance::Left;

use super::counted;
use crate::pg::Failure;

pub fn of_left(left: Left, unit: Unit, has_budget: bool) -> Option<Failure> {
    let leaves = |count| counted(count, "leaf", "leaves");
    let items = [
        (
            left.overfull_bins,
            format!(
                "{} over capacity by {}",
                counted(left.overfull_bins, "bin", "bins"),
                unit.times(left.overload)
            ),
        ),
        (
            left.undrained,
            format!("{} of weight {} to drain", leaves(left.undrained), unit.times(left.undrained_weight)),
        ),
        (left.against_rules, format!("{} against pin, keep_together or isolate", leaves(left.against_rules))),
    ];
    let items: Vec<_> = items.into_iter().filter(|item| item.0 > 0).map(|item| item.1).collect();
    let (cause, hint) = if has_budget {
        ("max_moved stops the rebalance short", "Apply these moves and call again, or raise \"max_moved\".")
    } else {
        ("the bins are too full to trade any more leaves safely", "Allow another bin, or a larger capacity.")
    };
    (!items.is_empty()).then(|| Failure::remark(format!("{cause}; left: {}", items.join(", "))).hint(hint))
}
