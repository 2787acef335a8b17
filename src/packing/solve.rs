//! Hands a request and its rows to the core.

use sbp_core::decimal::Round;
use sbp_core::interrupt::{Polled, sort_by_key};
use sbp_core::rebalance::{Wishes, rebalance};
use sbp_core::{BinId, Bins, Cost, Error, LeafId, Placement, Problem, Tree, Weight, algo, auto};

use crate::packing::read::{self, Dataset};
use crate::packing::resolve::{Algo, Oversize, Request, Supply};
use crate::packing::wording;
use crate::pg::Phase;

/// Twice the highest bin that can have a capacity of its own.
const MOST_LISTED: u64 = 2_000_000;

pub struct Solved {
    pub problem: Problem,
    pub placement: Placement,
    /// The number that the user knows each bin by, ascending.
    pub numbers: Vec<u32>,
    lower_bound: Option<Cost>,
}

impl Solved {
    pub fn new(request: &Request, data: &Dataset) -> Self {
        let mut phase = Phase::start();
        let solved = Self::run(request, data);
        phase.done(&format!("solve with {}", request.algo.name()), data.tree.leaf_count());
        solved
    }

    fn run(request: &Request, data: &Dataset) -> Self {
        let (problem, tree) = (problem(request, data), &data.tree);
        if request.algo == Algo::Current {
            let (placement, numbers) = stored(data);
            return Self { problem, placement, numbers, lower_bound: None };
        }
        check_oversize(request, data, &problem.bins);
        let (placement, numbers, lower_bound) = pack(request.algo, tree, &problem)
            .unwrap_or_else(|error| wording::of_packing(&error, data).raise());
        Self { problem, placement, numbers, lower_bound }
    }

    pub fn lower_bound(&self, data: &Dataset) -> Cost {
        let bound = self.lower_bound.map_or_else(|| auto::lower_bound(&data.tree, &self.problem), Ok);
        bound.unwrap_or_else(|error| wording::of_packing(&error, data).raise())
    }
}

/// A placement, the numbers of its bins, and a lower bound if the algorithm gives one.
pub fn pack(
    algo: Algo,
    tree: &Tree,
    problem: &Problem,
) -> Result<(Placement, Vec<u32>, Option<Cost>), Error> {
    let plain = |algorithm: fn(&Tree, Weight) -> Placement| {
        algo::pack(tree, problem, |tree, limit| Ok(algorithm(tree, limit)))
    };
    let (placement, numbers) = match algo {
        Algo::Approx => plain(algo::approx),
        Algo::Simple => plain(algo::simple),
        Algo::SmartSimple => algo::pack(tree, problem, algo::smart_simple),
        Algo::Range => plain(algo::range),
        Algo::Ffd => plain(algo::ffd),
        Algo::Auto => {
            return auto::solve(tree, problem).map(|it| (it.placement, it.numbers, Some(it.lower_bound)));
        }
        Algo::Current => unreachable!("the current placement is read, not packed"),
    }?;
    Ok((placement, numbers, None))
}

/// Leaves and the numbers of the bins to move them to, in a safe order.
pub fn moves(request: &Request, data: &Dataset) -> Vec<(LeafId, u32)> {
    let (current, numbers) = stored(data);
    if numbers.is_empty() && request.algo != Algo::Auto {
        let Solved { placement, numbers, .. } = Solved::new(request, data);
        return data.tree.leaf_ids().map(|leaf| (leaf, numbers[placement.bins[leaf]])).collect();
    }
    let (mut phase, problem) = (Phase::start(), problem(request, data));
    check_oversize(request, data, &problem.bins);
    let wishes = wishes(request, data);
    let plan = rebalance(&data.tree, &problem, &wishes, current, &numbers)
        .unwrap_or_else(|error| wording::of_packing(&error, data).raise());
    phase.done("rebalance", data.tree.leaf_count());
    if let Some(left) = wording::of_left(plan.left, data.unit, wishes.max_moved.is_some()) {
        left.notice();
    }
    plan.moves
}

pub fn wishes(request: &Request, data: &Dataset) -> Wishes {
    let options = &request.options;
    Wishes {
        drain: options.drain(),
        max_moved: options.max_moved.map(|weight| data.unit.count(weight.0, Round::Down)),
        tidy: data.unit.count(options.tidy.0, Round::Down),
        make_room: options.make_room,
    }
}

pub fn problem(request: &Request, data: &Dataset) -> Problem {
    Problem {
        bins: bins(request, data),
        rules: read::rules(request, data),
        effort: request.options.effort(),
        even: matches!(request.supply, Supply::Even { .. }),
        rounded: !data.unit.exact,
    }
}

pub fn bins(request: &Request, data: &Dataset) -> Bins {
    let Request { supply, options, own_capacities, .. } = request;
    let usual = supply.bins(data.unit, &data.tree, data.step, &options.drain());
    let Some(&(last_own, _)) = own_capacities.last() else { return usual };
    // Bins of different sizes must be listed, so where any number will do, list more than a packing could use.
    let count = usual.count().unwrap_or_else(|| {
        let filled = data.tree.total_weight().div_ceil(usual.largest().limit.max(1)).saturating_mul(2);
        let named = options.pin.values().map(|bin| bin.0).chain(options.drain()).fold(last_own, u32::max);
        let last = u64::from(named.max(data.last_bin.max(0) as u32));
        (last + 2 + options.isolate.len() as u64).saturating_add(filled).min(MOST_LISTED) as u32
    });
    let own =
        |number| own_capacities.iter().find(|own| own.0 == number).map(|own| supply.size(own.1, data.unit));
    Bins::Listed((1..=count).polled().filter_map(|number| own(number).or(usual.size(number))).collect())
}

pub fn check_oversize(request: &Request, data: &Dataset, bins: &Bins) {
    let capacity = bins.largest().capacity;
    let heavy = || {
        data.tree.leaf_ids().map(|leaf| (leaf, data.tree.weights()[leaf])).filter(|leaf| leaf.1 > capacity)
    };
    if request.options.oversize == Oversize::Error && heavy().next().is_some() {
        wording::oversize(request, data.unit, capacity, heavy(), |leaf| data.show_leaf(leaf)).raise();
    }
}

/// The placement in `bin_col`, and the numbers of its bins.
fn stored(data: &Dataset) -> (Placement, Vec<u32>) {
    let bin = |leaf| data.stored_bin(data.tree.leaf_rows()[leaf]).and_then(|bin| u32::try_from(bin).ok());
    numbered(|| data.tree.leaf_ids().map(bin))
}

/// The placement of leaves that have these bin numbers, and the numbers of its bins.
pub fn numbered<I: Iterator<Item = Option<u32>>>(stored: impl Fn() -> I) -> (Placement, Vec<u32>) {
    let mut last = None;
    let mut numbers: Vec<u32> =
        stored().flatten().filter(|&number| last.replace(number) != Some(number)).collect();
    sort_by_key(&mut numbers, |&number| number);
    numbers.dedup();
    numbers.shrink_to_fit();
    let bin = |number: Option<u32>| {
        number.and_then(|number| numbers.binary_search(&number).ok()).map_or(BinId::NONE, BinId::new)
    };
    (Placement { bins: stored().polled().map(bin).collect(), bin_count: numbers.len() }, numbers)
}
