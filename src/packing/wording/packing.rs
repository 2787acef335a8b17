//! Why a request cannot be met.

use pgrx::PgSqlErrorCode::*;
use sbp_core::decimal::Unit;
use sbp_core::{Child, Error, Promise, Weight};

use super::{counted, some_of};
use crate::packing::read::Dataset;
use crate::packing::resolve::Request;
use crate::pg::Failure;

const NOT_FOUND: &str = "a packing into these bins was not found";
const MORE_ROOM: &str = "Allow more bins, a larger capacity or a larger \"imbalance\".";

pub fn of_packing(error: &Error, data: &Dataset) -> Failure {
    let node = |subtree: Child| data.rows.show(data.tree.row_of(subtree));
    let amount = |weight: Weight| data.unit.times(weight);
    let bins = |count: usize| counted(count, "bin", "bins");
    let conflict = |what: &str| Failure::invalid(format!("packing is impossible: {what}"));
    let no_room =
        |what: &str| Failure::new(ERRCODE_PROGRAM_LIMIT_EXCEEDED, format!("packing is impossible: {what}"));
    match *error {
        Error::UnequalWeights(a, b) => {
            let [a, b] = [a, b].map(|leaf| format!("{} weighs \
                {}", data.show_leaf(leaf), amount(data.tree.weights()[leaf])));
            Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, "algorithm \"smart_simple\" needs equal weights")
                .detail(format!("Leaf {a} and leaf {b}."))
                .hint("Use 'range', which is never worse, or pass NULL as weight_col.")
        }
        Error::KeptTooHeavy { subtree, capacity } => no_room("a subtree in \"keep_together\" is heavier than a bin")
            .detail(format!(
                "Node {} weighs {}, and the capacity is {}.",
                node(subtree),
                amount(data.tree.weight_of(subtree)),
                amount(capacity)
            ))
            .hint("Take it out of \"keep_together\", or raise the capacity."),
        Error::TwoPins { whole, pins: [(bin_a, a), (bin_b, b)] } => conflict("option \"pin\" splits a subtree \
            that must be in one bin")
            .detail(format!(
                "Node {} must be in one bin, but node {} is pinned to bin {bin_a} and node {} to bin {bin_b}.",
                node(whole),
                node(a),
                node(b)
            ))
            .hint("Remove one of the pins, or take the node out of \"keep_together\"."),
        Error::IsolatedInsideWhole { isolated, whole } => conflict("option \"isolate\" splits a subtree that \
            must be in one bin")
            .detail(format!("Node {} is isolated, but \"keep_together\" or \"pin\" holds it with the rest of \
                node {}.", node(isolated), node(whole)))
            .hint("Remove one of the two rules."),
        Error::PinsAcrossIsolation { bin, subtrees: [a, b] } => conflict("options \"pin\" and \"isolate\" conflict")
            .detail(format!("Nodes {} and {} are both pinned to bin {bin}, but isolation keeps them \
                apart.", node(a), node(b)))
            .hint("Pin them to different bins."),
        Error::NoSuchBin { bin, subtree } => conflict("option \"pin\" names a bin that cannot be used")
            .detail(format!("Node {} is pinned to bin {bin}, which does not exist or is being drained.", node(subtree)))
            .hint("Pin it to another bin."),
        Error::PinnedTooHeavy { bin, subtree, weight, capacity } => no_room("option \"pin\" overfills a bin")
            .detail(format!(
                "Node {} and whatever else is pinned to bin {bin} weigh {}, which is {} more than its capacity {}.",
                node(subtree),
                amount(weight),
                amount(weight - capacity),
                amount(capacity)
            ))
            .hint("Pin less to that bin, or raise its capacity."),
        Error::TooHeavy { excess } => no_room("the leaves do not fit in the bins")
            .detail(format!("They weigh {}, which is {} more than the bins \
                hold.", amount(data.tree.total_weight()), amount(excess)))
            .hint(MORE_ROOM),
        Error::TooFewBins { needed, bins: count } => no_room("there are too few bins")
            .detail(format!("The leaves, with any that are isolated, need at least {}, not {count}.", bins(needed)))
            .hint(MORE_ROOM),
        Error::TooManyBins { possible, bins: count } => conflict("option \"bins\" would leave a bin empty")
            .detail(format!("The leaves can be spread over at most {}, not {count}.", bins(possible)))
            .hint("Ask for fewer bins, or keep fewer subtrees together."),
        Error::NoPacking => no_room("the leaves do not fit in the bins")
            .detail("The bins have enough room in total, but every way to share it out was tried.")
            .hint(MORE_ROOM),
        Error::NoSafeOrder => Failure::new(ERRCODE_PROGRAM_LIMIT_EXCEEDED, "room for the new leaves was not found")
            .detail("The leaves would fit, but no safe moves were found that make room for them.")
            .hint(format!("{MORE_ROOM} Or raise \"max_moved\", if it is set.")),
        Error::TooCloseToTell { subtree } => Failure::new(ERRCODE_PROGRAM_LIMIT_EXCEEDED, NOT_FOUND)
            .detail(format!(
                "Node {} must be in one bin, which it overfills by no more than rounding the weights may have added.",
                node(subtree)
            ))
            .hint("Raise the capacity a little, or round the weights to fewer digits in a view."),
        Error::Broken { promise, bin } => broken(promise, bin),
        Error::NotFound => Failure::new(ERRCODE_PROGRAM_LIMIT_EXCEEDED, NOT_FOUND)
            .detail("The bins have enough room in total, so one may exist.")
            .hint(format!("{MORE_ROOM} Or set option \"effort\" to \"thorough\".")),
    }
}

fn broken(promise: Promise, bin: u32) -> Failure {
    let what = match promise {
        Promise::Bins => "the set of bins",
        Promise::Capacity => "the capacity",
        Promise::KeepTogether => "option \"keep_together\"",
        Promise::Isolate => "option \"isolate\"",
        Promise::Pin => "option \"pin\"",
        Promise::MaxMoved => "option \"max_moved\"",
    };
    Failure::new(ERRCODE_INTERNAL_ERROR, format!("sbp withheld an answer that does not keep to {what}"))
        .detail(format!("The check failed at bin {bin}."))
        .hint("This is a fault in sbp; please report it. Another capacity or \"effort\" may avoid it.")
}

/// `leaves` come with their weights.
pub fn oversize<L>(
    request: &Request,
    unit: Unit,
    capacity: Weight,
    leaves: impl Iterator<Item = (L, Weight)>,
    key: impl Fn(L) -> String,
) -> Failure {
    let show = |(leaf, weight)| format!("{} (weight {})", key(leaf), unit.times(weight));
    let (capacity, remedy) = match request.supply.largest() {
        Some(capacity) => (capacity, "Raise the capacity"),
        None => (
            unit.times(capacity),
            "It is impossible to fill these bins evenly. Use fewer, raise \"imbalance\"",
        ),
    };
    let message =
        format!("relation \"{}\" has leaves heavier than the capacity {capacity}", request.leaves().name);
    Failure::new(ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
        .detail(format!("Leaves: {}.", some_of(leaves, show)))
        .hint(format!("{remedy}, or set option \"oversize\" to \"isolate\" to give each a bin of its own."))
}
