//! Hands a request and its rows to the core.

use sbp_core::decimal::Round;
use sbp_core::interrupt::{Polled, sort_by_key};
use sbp_core::rebalance::{Plan, Unmended, Wishes, rebalance};
use sbp_core::{
    BinId, Bins, Cost, Error, LeafId, NumberedPlacement, Placement, Problem, Tree, Weight, algo, auto,
};

use crate::packing::read::{self, Dataset};
use crate::packing::resolve::{Algo, Oversize, Request, Supply};
use crate::packing::wording;
use crate::pg::Phase;

/// The most bins that are listed: twice the highest bin that can have a capacity of its own.
const MOST_LISTED: u64 = 2_000_000;

/// A problem, and the placement that the algorithm chose or that the rows have.
pub struct Solved {
    pub problem: Problem,
    pub placement: Placement,
    /// The number that the user knows each bin by, ascending.
    pub numbers: Vec<u32>,
    /// The algorithm's own lower bound, if it gives one.
    lower_bound: Option<Cost>,
}

impl Solved {
    /// Runs the request's algorithm. Raises an error if it finds no packing.
    pub fn new(request: &Request, data: &Dataset) -> Self {
        let mut phase = Phase::start();
        let solved = Self::run(request, data);
        phase.done(&format!("solve with {}", request.algo.name()), data.tree.leaf_count());
        solved
    }

    fn run(request: &Request, data: &Dataset) -> Self {
        let problem = problem(request, data);
        if request.algo == Algo::Current {
            let NumberedPlacement { placement, numbers } = stored(data);
            return Self { problem, placement, numbers, lower_bound: None };
        }
        check_oversize(request, data, &problem.bins);
        let Packed { placement, numbers, lower_bound } = pack(request.algo, &data.tree, &problem)
            .unwrap_or_else(|error| wording::of_packing(&error, data).raise());
        Self { problem, placement, numbers, lower_bound }
    }

    /// A cost that no placement can go below.
    pub fn lower_bound(&self, data: &Dataset) -> Cost {
        if let Some(bound) = self.lower_bound {
            return bound;
        }
        auto::lower_bound(&data.tree, &self.problem)
            .unwrap_or_else(|error| wording::of_packing(&error, data).raise())
    }
}

/// What an algorithm has found.
pub struct Packed {
    pub placement: Placement,
    /// The number of each bin, ascending.
    pub numbers: Vec<u32>,
    /// The algorithm's own lower bound, if it gives one.
    lower_bound: Option<Cost>,
}

/// Runs an algorithm on a tree.
pub fn pack(algo: Algo, tree: &Tree, problem: &Problem) -> Result<Packed, Error> {
    let plain = |algorithm: fn(&Tree, Weight) -> Placement| {
        algo::pack(tree, problem, |tree, limit| Ok(algorithm(tree, limit)))
    };
    let NumberedPlacement { placement, numbers } = match algo {
        Algo::Approx => plain(algo::approx),
        Algo::Simple => plain(algo::simple),
        Algo::SmartSimple => algo::pack(tree, problem, algo::smart_simple),
        Algo::Range => plain(algo::range),
        Algo::Ffd => plain(algo::ffd),
        Algo::Auto => {
            let auto::Solution { placement, numbers, lower_bound } = auto::solve(tree, problem)?;
            return Ok(Packed { placement, numbers, lower_bound: Some(lower_bound) });
        }
        Algo::Current => unreachable!("the current placement is read, not packed"),
    }?;
    Ok(Packed { placement, numbers, lower_bound: None })
}

/// Plans a rebalance. Returns leaves and the numbers of the bins to move them to, in a safe order.
pub fn moves(request: &Request, data: &Dataset) -> Vec<(LeafId, u32)> {
    let current = stored(data);
    let work = if is_left_to_algorithm(request, &current) {
        format!("solve with {}", request.algo.name())
    } else {
        "rebalance".into()
    };

    let mut phase = Phase::start();
    let problem = problem(request, data);
    check_oversize(request, data, &problem.bins);
    let plan = try_moves(request, data, &problem, current)
        .unwrap_or_else(|error| wording::of_packing(&error, data).raise());
    phase.done(&work, data.tree.leaf_count());

    if let Some(left) = wording::of_unmended(plan.left, data.unit, request.options.max_moved.is_some()) {
        left.notice();
    }
    plan.moves
}

/// Plans a rebalance from the placement `current`. It refuses no oversize leaf, and reports nothing.
pub fn try_moves(
    request: &Request,
    data: &Dataset,
    problem: &Problem,
    current: NumberedPlacement,
) -> Result<Plan, Error> {
    if is_left_to_algorithm(request, &current) {
        let Packed { placement, numbers, .. } = pack(request.algo, &data.tree, problem)?;
        let moves = data.tree.leaf_ids().map(|leaf| (leaf, numbers[placement.bins[leaf]])).collect();
        return Ok(Plan { moves, left: Unmended::default() });
    }
    rebalance(&data.tree, problem, &wishes(request, data), current.placement, &current.numbers)
}

/// Whether a rebalance is a first packing with a plain algorithm. The core's own first packing is that of `auto`.
fn is_left_to_algorithm(request: &Request, current: &NumberedPlacement) -> bool {
    current.numbers.is_empty() && request.algo != Algo::Auto
}

/// The options for a rebalance, in the core's units.
pub fn wishes(request: &Request, data: &Dataset) -> Wishes {
    let options = &request.options;
    Wishes {
        drain: options.drain(),
        max_moved: options.max_moved.map(|weight| data.unit.count(weight.number, Round::Down)),
        tidy: data.unit.count(options.tidy.number, Round::Down),
        make_room: options.make_room,
    }
}

/// The bins and the rules of a request, in the core's units.
pub fn problem(request: &Request, data: &Dataset) -> Problem {
    Problem {
        bins: bins(request, data),
        rules: read::rules(request, data),
        effort: request.options.effort(),
        even: matches!(request.supply, Supply::Even { .. }),
        rounded: !data.unit.exact,
    }
}

/// The bins of a request, with any that have a capacity of their own.
pub fn bins(request: &Request, data: &Dataset) -> Bins {
    let Request { supply, options, own_capacities, .. } = request;
    let usual = supply.bins(data.unit, &data.tree, data.step, &options.drain());
    let Some(last_own) = own_capacities.last() else { return usual };

    // Bins of different sizes must be listed, so where any number will do, list an ample number.
    let count = usual.count().unwrap_or_else(|| ample_count(request, data, &usual, last_own.bin));
    let size = |number| match own_capacities.iter().find(|own| own.bin == number) {
        Some(own) => Some(supply.size(own.capacity, data.unit)),
        None => usual.size(number),
    };
    Bins::Listed((1..=count).polled().filter_map(size).collect())
}

/// More bins than a packing could use. `last_own` is the highest bin that has a capacity of its own.
fn ample_count(request: &Request, data: &Dataset, usual: &Bins, last_own: u32) -> u32 {
    let options = &request.options;
    let pinned = options.pin.values().map(|bin| bin.number);
    let last_named = pinned.chain(options.drain()).fold(last_own, u32::max);
    let last_known = u64::from(last_named.max(data.last_bin.max(0) as u32));

    let for_weight = data.tree.total_weight().div_ceil(usual.largest().limit.max(1)).saturating_mul(2);
    let for_isolated = options.isolate.len() as u64;
    (last_known + 2 + for_isolated).saturating_add(for_weight).min(MOST_LISTED) as u32
}

/// Raises an error if a leaf is heavier than the largest bin, unless the option `oversize` allows that.
pub fn check_oversize(request: &Request, data: &Dataset, bins: &Bins) {
    let capacity = bins.largest().capacity;
    let heavy = || {
        let leaves = data.tree.leaf_ids().map(|leaf| (leaf, data.tree.weights()[leaf]));
        leaves.filter(|&(_, weight)| weight > capacity)
    };
    if request.options.oversize == Oversize::Error && heavy().next().is_some() {
        read::errors::oversize(request, data.unit, capacity, heavy(), |leaf| data.show_leaf(leaf)).raise();
    }
}

/// The placement in `bin_col`, and the numbers of its bins.
fn stored(data: &Dataset) -> NumberedPlacement {
    let bin = |leaf| data.stored_bin(data.tree.leaf_rows()[leaf]).and_then(|bin| u32::try_from(bin).ok());
    numbered(|| data.tree.leaf_ids().map(bin))
}

/// The placement of leaves that have these bin numbers, and the numbers of its bins.
pub fn numbered<I: Iterator<Item = Option<u32>>>(stored: impl Fn() -> I) -> NumberedPlacement {
    // Neighbours mostly share a bin, so dropping repeats at once keeps the list short.
    let mut numbers = Vec::new();
    for number in stored().flatten() {
        if numbers.last() != Some(&number) {
            numbers.push(number);
        }
    }
    sort_by_key(&mut numbers, |&number| number);
    numbers.dedup();
    numbers.shrink_to_fit();

    let bin = |number: Option<u32>| {
        number.and_then(|number| numbers.binary_search(&number).ok()).map_or(BinId::NONE, BinId::new)
    };
    let placement = Placement { bins: stored().polled().map(bin).collect(), bin_count: numbers.len() };
    NumberedPlacement { placement, numbers }
}
