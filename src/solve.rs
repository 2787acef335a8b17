//! Runs the algorithm that a request names.

use sbp_core::decimal::Round;
use sbp_core::{MAX_TOTAL_WEIGHT, Placement, algo};

use crate::read::Dataset;
use crate::resolve::{Algo, Request};
use crate::wording;

/// A new packing, or `None` for `current`.
pub fn pack(request: &Request, data: &Dataset) -> Option<Placement> {
    let limit =
        data.unit.count(request.capacity.times(request.options.fill), Round::Down).min(MAX_TOTAL_WEIGHT);
    let tree = &data.tree;
    Some(match request.algo {
        Algo::Auto => algo::auto(tree, limit),
        Algo::Approx => algo::approx(tree, limit),
        Algo::Simple => algo::simple(tree, limit),
        Algo::SmartSimple => {
            algo::smart_simple(tree, limit).unwrap_or_else(|error| wording::of_packing(&error, data).raise())
        }
        Algo::Range => algo::range(tree, limit),
        Algo::Ffd => algo::ffd(tree, limit),
        Algo::Current => return None,
    })
}
