//! `sbp_report`.

use pgrx::pg_sys;
use sbp_core::decimal::Decimal;
use sbp_core::interrupt::Polled;
use sbp_core::{Bins, NodeId, Weight, bound, dispersal, report};
use serde::Serialize;
use serde_json::Number;

use crate::packing::read::Dataset;
use crate::packing::resolve::{Oversize, Purpose, Request};
use crate::packing::solve::Solved;
use crate::pg::memory::{self, Explanation};
use crate::pg::{Phase, sql_function};

/// How many of the nodes that are split the most are listed.
const MOST_SPLIT: usize = 10;
/// The memory that a bin's number and load take, as JSON here and again in the server's parser.
const BYTES_PER_BIN: usize = 400;

/// The result of `sbp_report`. The fields are the keys that docs/reference.md describes.
#[derive(Serialize)]
struct Report<'a> {
    algo: &'static str,
    leaves: usize,
    nodes: usize,
    total_weight: Number,
    capacity: Number,
    bins: usize,
    min_bins: usize,
    dispersal: Number,
    lower_bound: Number,
    gap: Option<f64>,
    optimal: bool,
    hash_dispersal: f64,
    bin_ids: &'a [u32],
    bin_loads: Vec<Number>,
    most_split: Vec<SplitNode>,
    unplaced: u64,
    overfull: usize,
}

#[derive(Serialize)]
struct SplitNode {
    node_id: Option<String>,
    label: Option<String>,
    weight: Number,
    dispersal: u32,
    lower_bound: u32,
}

sql_function!(sbp_report, |call| {
    let request = Request::new(call, 0, Purpose::Report);
    let data = Dataset::read(&request);
    let solved = Solved::new(&request, &data);

    let mut phase = Phase::start();
    let bins = solved.numbers.len();
    memory::admit(memory::in_use() + bins * BYTES_PER_BIN, || {
        Explanation::new(format!("The report lists {bins} bins."))
    });
    let json = serde_json::to_string(&report(&request, &data, &solved)).expect("a report is JSON");
    let report = call.parsed(pg_sys::JSONBOID, &json);
    phase.done("report", data.tree.leaf_count());
    report
});

fn report<'a>(request: &Request, data: &Dataset, solved: &'a Solved) -> Report<'a> {
    let tree = &data.tree;
    let placement = &solved.placement;
    let bins = &solved.problem.bins;
    let total = dispersal::total(tree, placement);
    let lower_bound = solved.lower_bound(data);
    let loads = placement.loads(tree);
    let leaf_counts = placement.sizes();

    let unplaced = tree.leaf_count() as u64 - leaf_counts.iter().sum::<u64>();
    let overfull = count_overfull(request, solved, &loads, &leaf_counts);
    let has_wrong_count =
        matches!(*bins, Bins::Exactly(count, _) if count as usize != loads.len() && !loads.is_empty());
    let min_bins = bound::min_bins(tree, &solved.problem);
    let hashed = report::hash_dispersal(tree, if loads.is_empty() { min_bins } else { loads.len() });

    Report {
        algo: request.algo.name(),
        leaves: tree.leaf_count(),
        nodes: report::internal_nodes(tree).count(),
        total_weight: number(data.unit.times(tree.total_weight())),
        capacity: number(request.supply.largest().unwrap_or(data.unit.times(bins.largest().capacity))),
        bins: loads.len(),
        min_bins,
        dispersal: number(data.cost_unit.times(total)),
        lower_bound: number(data.cost_unit.times(lower_bound)),
        gap: total.checked_sub(lower_bound).map(|above| above as f64 / lower_bound.max(1) as f64),
        optimal: total == lower_bound && unplaced == 0 && overfull == 0 && !has_wrong_count,
        hash_dispersal: (hashed * data.cost_unit.times(100).to_f64()).round() / 100.0,
        bin_ids: &solved.numbers,
        bin_loads: loads.iter().polled().map(|&load| number(data.unit.times(load))).collect(),
        most_split: most_split(data, solved),
        unplaced,
        overfull,
    }
}

/// Counts the bins that are over their capacity, or that the request does not allow at all. A leaf that fits in no
/// bin and was isolated as asked does not count.
fn count_overfull(request: &Request, solved: &Solved, loads: &[Weight], leaf_counts: &[u64]) -> usize {
    let bins = &solved.problem.bins;
    let is_overfull = |&bin: &usize| {
        let size = match bins {
            Bins::Listed(_) => bins.size(solved.numbers[bin]),
            _ => Some(bins.largest()),
        };
        let is_isolated_leaf = request.options.oversize == Oversize::Isolate
            && leaf_counts[bin] == 1
            && loads[bin] > bins.largest().capacity;
        size.is_none_or(|size| loads[bin] > size.capacity) && !is_isolated_leaf
    };
    (0..loads.len()).polled().filter(is_overfull).count()
}

fn most_split(data: &Dataset, solved: &Solved) -> Vec<SplitNode> {
    let tree = &data.tree;
    let by_node = dispersal::by_node(tree, &solved.placement);
    let lower_bounds = bound::fewest_by_node(tree, &solved.problem);
    let describe = |node: NodeId| {
        let row = tree.node_rows()[node];
        SplitNode {
            node_id: row.is_some().then(|| data.rows.text(row)),
            label: data.label(row),
            weight: number(data.unit.times(tree.nodes()[node].weight)),
            dispersal: by_node[node],
            lower_bound: lower_bounds[node],
        }
    };
    report::most_split(tree, &by_node, MOST_SPLIT).into_iter().map(describe).collect()
}

fn number(value: Decimal) -> Number {
    value.to_string().parse().expect("a decimal prints as a JSON number")
}
