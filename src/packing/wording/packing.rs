//! Why a request cannot be met.

use pgrx::PgSqlErrorCode::*;
use sbp_core::{Child, Error, LeafId, Promise, Weight};

use crate::packing::phrases::counted;
use crate::packing::read::Dataset;
use crate::pg::Failure;

const MORE_ROOM: &str = "Allow more bins, a larger capacity or a larger \"imbalance\".";

/// Words an error of the core in the user's keys and units.
pub fn of_packing(error: &Error, data: &Dataset) -> Failure {
    match *error {
        Error::UnequalWeights(one, other) => unequal_weights(data, one, other),
        Error::KeptTooHeavy { subtree, capacity } => kept_too_heavy(data, subtree, capacity),
        Error::TwoPins { whole, pins } => two_pins(data, whole, pins),
        Error::IsolatedInsideWhole { isolated, whole } => isolated_inside_whole(data, isolated, whole),
        Error::PinsAcrossIsolation { bin, subtrees } => pins_across_isolation(data, bin, subtrees),
        Error::NoSuchBin { bin, subtree } => no_such_bin(data, bin, subtree),
        Error::PinnedTooHeavy { bin, subtree, weight, capacity } => {
            pinned_too_heavy(data, bin, subtree, weight, capacity)
        }
        Error::TooHeavy { excess } => too_heavy(data, excess),
        Error::TooFewBins { needed, bins } => no_room("there are too few bins")
            .detail(format!(
                "The leaves, with any that are isolated, need at least {}, not {bins}.",
                counted(needed, "bin", "bins")
            ))
            .hint(MORE_ROOM),
        Error::TooManyBins { possible, bins } => conflict("option \"bins\" would leave a bin empty")
            .detail(format!(
                "The leaves can be spread over at most {}, not {bins}.",
                counted(possible, "bin", "bins")
            ))
            .hint("Ask for fewer bins, or keep fewer subtrees together."),
        Error::NoPacking => no_room("the leaves do not fit in the bins")
            .detail("The bins have enough room in total, but every way to share it out was tried.")
            .hint(MORE_ROOM),
        Error::NoSafeOrder => {
            Failure::new(ERRCODE_PROGRAM_LIMIT_EXCEEDED, "room for the new leaves was not found")
                .detail("The leaves would fit, but no safe moves were found that make room for them.")
                .hint(format!("{MORE_ROOM} Or raise \"max_moved\", if it is set."))
        }
        Error::TooCloseToTell { subtree } => too_close_to_tell(data, subtree),
        Error::Broken { promise, bin } => broken(promise, bin),
        Error::NotFound => not_found()
            .detail("The bins have enough room in total, so one may exist.")
            .hint(format!("{MORE_ROOM} Or set option \"effort\" to \"thorough\".")),
    }
}

/// The options contradict each other, or the tree.
fn conflict(reason: &str) -> Failure {
    Failure::invalid(format!("packing is impossible: {reason}"))
}

/// The bins are certainly too small or too few.
fn no_room(reason: &str) -> Failure {
    Failure::new(ERRCODE_PROGRAM_LIMIT_EXCEEDED, format!("packing is impossible: {reason}"))
}

/// The search failed, though a packing may exist.
fn not_found() -> Failure {
    Failure::new(ERRCODE_PROGRAM_LIMIT_EXCEEDED, "a packing into these bins was not found")
}

/// The key of the node at the top of a subtree.
fn node(data: &Dataset, subtree: Child) -> String {
    data.rows.show(data.tree.row_of(subtree))
}

fn unequal_weights(data: &Dataset, one: LeafId, other: LeafId) -> Failure {
    let weighed =
        |leaf| format!("{} weighs {}", data.show_leaf(leaf), data.unit.times(data.tree.weights()[leaf]));
    Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, "algorithm \"smart_simple\" needs equal weights")
        .detail(format!("Leaf {} and leaf {}.", weighed(one), weighed(other)))
        .hint("Use 'range', which is never worse, or pass NULL as weight_col.")
}

fn kept_too_heavy(data: &Dataset, subtree: Child, capacity: Weight) -> Failure {
    no_room("a subtree in \"keep_together\" is heavier than a bin")
        .detail(format!(
            "Node {} weighs {}, and the capacity is {}.",
            node(data, subtree),
            data.unit.times(data.tree.weight_of(subtree)),
            data.unit.times(capacity)
        ))
        .hint("Take it out of \"keep_together\", or raise the capacity.")
}

fn two_pins(data: &Dataset, whole: Child, pins: [(u32, Child); 2]) -> Failure {
    let [(one_bin, one), (other_bin, other)] = pins;
    conflict("option \"pin\" splits a subtree that must be in one bin")
        .detail(format!(
            "Node {} must be in one bin, \
             but node {} is pinned to bin {one_bin} and node {} to bin {other_bin}.",
            node(data, whole),
            node(data, one),
            node(data, other)
        ))
        .hint("Remove one of the pins, or take the node out of \"keep_together\".")
}

fn isolated_inside_whole(data: &Dataset, isolated: Child, whole: Child) -> Failure {
    conflict("option \"isolate\" splits a subtree that must be in one bin")
        .detail(format!(
            "Node {} is isolated, but \"keep_together\" or \"pin\" holds it with the rest of node {}.",
            node(data, isolated),
            node(data, whole)
        ))
        .hint("Remove one of the two rules.")
}

fn pins_across_isolation(data: &Dataset, bin: u32, [one, other]: [Child; 2]) -> Failure {
    conflict("options \"pin\" and \"isolate\" conflict")
        .detail(format!(
            "Nodes {} and {} are both pinned to bin {bin}, but isolation keeps them apart.",
            node(data, one),
            node(data, other)
        ))
        .hint("Pin them to different bins.")
}

fn no_such_bin(data: &Dataset, bin: u32, subtree: Child) -> Failure {
    conflict("option \"pin\" names a bin that cannot be used")
        .detail(format!(
            "Node {} is pinned to bin {bin}, which does not exist or is being drained.",
            node(data, subtree)
        ))
        .hint("Pin it to another bin.")
}

fn pinned_too_heavy(data: &Dataset, bin: u32, subtree: Child, weight: Weight, capacity: Weight) -> Failure {
    no_room("option \"pin\" overfills a bin")
        .detail(format!(
            "Node {} and whatever else is pinned to bin {bin} weigh {}, \
             which is {} more than its capacity {}.",
            node(data, subtree),
            data.unit.times(weight),
            data.unit.times(weight - capacity),
            data.unit.times(capacity)
        ))
        .hint("Pin less to that bin, or raise its capacity.")
}

fn too_heavy(data: &Dataset, excess: Weight) -> Failure {
    no_room("the leaves do not fit in the bins")
        .detail(format!(
            "They weigh {}, which is {} more than the bins hold.",
            data.unit.times(data.tree.total_weight()),
            data.unit.times(excess)
        ))
        .hint(MORE_ROOM)
}

fn too_close_to_tell(data: &Dataset, subtree: Child) -> Failure {
    not_found()
        .detail(format!(
            "Node {} must be in one bin, \
             which it overfills by no more than rounding the weights may have added.",
            node(data, subtree)
        ))
        .hint("Raise the capacity a little, or round the weights to fewer digits in a view.")
}

/// The core's check of its own answer failed.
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
