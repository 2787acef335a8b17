//! Lower bounds on dispersal.
//!
//! 1. A node needs at least as many bins as its leaves would if they were packed alone. Any
//!    *dual feasible function* bounds that: a rescaling of weights under which whatever fits in a bin
//!    still does. The identity gives the simple bound, ⌈weight / capacity⌉.
//! 2. Take the largest subtrees that fit in a bin as items. Were none of them split, a node would
//!    need as many bins as its items do. Splitting an item takes it out of that packing, which saves
//!    at most one bin, and costs at least 1 at the item's own node. So if the items need `d` bins
//!    more than the leaves, `d` is paid at the node or inside it. A split may serve several
//!    ancestors, so these payments are added only over nodes of which none is above another.
//! 3. Take a node's own children as items, a heavy child as k - 1 full bins and a remainder, where
//!    k = ⌈weight / capacity⌉. Suppose that child is in k + j bins. What else is in those bins weighs,
//!    with the remainder, at most j + 1 bins, so any fit repacks it in 2j + 1. That makes k + 2j
//!    bins, so j more bins at the child save at most j at the node, and argument 2 applies again.
//!    It charges only the node and its children, and so adds to what is charged further down.

use crate::interrupt::{Polled, filled};
use crate::{Child, Cost, LeafId, NodeId, Problem, Tree, Weight};

/// Thresholds are multiples of this share of the capacity, and lighter items are left out.
const STEPS: u64 = 24;
/// The largest k of Fekete and Schepers' functions.
const MOST_PER_BIN: u64 = 12;

pub struct Bound {
    /// The fewest bins that each node can have.
    pub by_node: Vec<u32>,
    /// The sum of cost times [`Self::by_node`].
    pub of_nodes: Cost,
    /// What arguments 2 and 3 add to that.
    pub of_splits: Cost,
}

impl Bound {
    /// For bins of up to `capacity`, where a heavier leaf takes one whole. If there are only the bins
    /// `listed`, a node also needs as many of the largest as hold its weight.
    pub fn new(tree: &Tree, capacity: Weight, listed: &[Weight]) -> Self {
        let capacity = usable(tree, capacity);
        let heavy: Vec<_> = tree.top_down().filter(|&node| tree.nodes()[node].weight > capacity).collect();
        let mut by_node = filled(u32::from(tree.leaf_count() > 0), tree.nodes().len());
        let mut of_splits = 0;
        if !heavy.is_empty() {
            let leaves = tree.leaf_ids().map(|leaf| (leaf, tree.weights()[leaf]));
            let by_leaves = bins_below(tree, &heavy, notable(leaves, capacity), capacity);
            for ((&node, by_leaves), by_weight) in
                heavy.iter().zip(by_leaves).zip(by_weight(tree, &heavy, capacity, listed)).polled()
            {
                by_node[node] = by_leaves.max(by_weight);
            }
            of_splits = splits(tree, &heavy, &by_node, capacity);
        }
        let of_nodes = tree.top_down().map(|node| tree.cost(node) * Cost::from(by_node[node])).sum();
        Self { by_node, of_nodes, of_splits }
    }

    /// For the limits of a problem's bins, whatever its rules. Where a fixed set of bins may have to
    /// go past them, for their capacities.
    pub fn of_problem(tree: &Tree, problem: &Problem) -> Self {
        let allowance = problem.allowance(tree);
        let strict = problem.bins.count().is_none()
            && problem.rules.pins.is_empty()
            && problem.rules.keep_together.is_empty();
        let size = problem.bins.largest();
        let listed: Vec<_> = problem.bins.listed().iter().map(|size| size.capacity + allowance).collect();
        Self::new(tree, allowance + if strict { size.limit } else { size.capacity }, &listed)
    }

    pub fn total(&self) -> Cost {
        self.of_nodes + self.of_splits
    }

    pub fn bins(&self) -> usize {
        self.by_node[NodeId::ROOT] as usize
    }
}

/// The bins that the total weight alone calls for.
pub fn min_bins(tree: &Tree, problem: &Problem) -> usize {
    let (bins, allowance) = (&problem.bins, problem.allowance(tree));
    let listed: Vec<_> = bins.listed().iter().map(|size| size.capacity + allowance).collect();
    let needed =
        by_weight(tree, &[NodeId::ROOT], (bins.largest().capacity + allowance).max(1), &listed)[0] as usize;
    needed.max(tree.leaf_count().min(1))
}

/// A bin's load is a multiple of the weights' common divisor, so the rest of it is of no use.
fn usable(tree: &Tree, capacity: Weight) -> Weight {
    (capacity - capacity % common_divisor(tree, capacity)).max(1)
}

/// The greatest common divisor of the weights up to `most`, and at least 1.
pub fn common_divisor(tree: &Tree, most: Weight) -> Weight {
    let mut divisor = 0;
    for &weight in tree.weights().iter().polled().filter(|&&weight| weight <= most) {
        let mut other = weight;
        while other > 0 {
            (divisor, other) = (other, divisor % other);
        }
        if divisor == 1 {
            break;
        }
    }
    divisor.max(1)
}

fn by_weight(tree: &Tree, nodes: &[NodeId], capacity: Weight, listed: &[Weight]) -> Vec<u32> {
    let mut held = listed.to_vec();
    held.sort_unstable_by(|a, b| b.cmp(a));
    (1..held.len()).for_each(|at| held[at] = held[at].saturating_add(held[at - 1]));
    // A leaf that is too heavy fills one bin, of any size, however much it is over.
    let mut oversize = vec![(LeafId(0), 0)];
    for leaf in tree.leaf_ids().filter(|&leaf| tree.weights()[leaf] > capacity) {
        oversize.push((LeafId(leaf.0 + 1), oversize[oversize.len() - 1].1 + tree.weights()[leaf]));
    }
    let needed = |&node: &NodeId| {
        let node = tree.nodes()[node];
        let [first, end] =
            [node.first_leaf, node.end_leaf].map(|at| oversize.partition_point(|sum| sum.0 <= at) - 1);
        let weight = node.weight - (oversize[end].1 - oversize[first].1);
        let of_largest = held.partition_point(|&held| held < weight) + usize::from(weight > 0);
        (end - first + of_largest.max(weight.div_ceil(capacity) as usize)) as u32
    };
    nodes.iter().polled().map(needed).collect()
}

fn notable(items: impl Iterator<Item = (LeafId, Weight)>, capacity: Weight) -> Vec<(LeafId, Weight)> {
    items
        .filter(|&(_, weight)| weight > capacity / STEPS)
        .map(|(at, weight)| (at, weight.min(capacity)))
        .collect()
}

/// For each node, the bins that the items below it need. Items come with their first leaves, in order.
fn bins_below(tree: &Tree, nodes: &[NodeId], items: Vec<(LeafId, Weight)>, capacity: Weight) -> Vec<u32> {
    let position = |leaf| items.partition_point(|item| item.0 < leaf) as u32;
    let span =
        |&node: &NodeId| (position(tree.nodes()[node].first_leaf), position(tree.nodes()[node].end_leaf));
    let spans: Vec<_> = nodes.iter().polled().map(span).collect();
    bins_needed(&items.into_iter().map(|item| item.1).collect::<Vec<_>>(), &spans, capacity)
}

/// For each span of the items, the most bins that any of the dual feasible functions calls for.
fn bins_needed(items: &[Weight], spans: &[(u32, u32)], capacity: Weight) -> Vec<u32> {
    let mut needed = filled(0, spans.len());
    if items.is_empty() {
        return needed;
    }
    let mut sums = filled(0u64, items.len() + 1);
    let mut apply = |full: u64, rescale: &dyn Fn(Weight) -> u64| {
        // No function more than doubles a weight, so the sums fit.
        items.iter().enumerate().polled().for_each(|(at, item)| sums[at + 1] = sums[at] + rescale(*item));
        for (needed, &(first, end)) in needed.iter_mut().zip(spans).polled() {
            *needed = (sums[end as usize] - sums[first as usize]).div_ceil(full).max((*needed).into()) as u32;
        }
    };
    // Martello and Toth: an item that leaves less than the threshold shares its bin only with
    // items below the threshold, so it may count as a whole bin if those count as nothing.
    let mut thresholds: Vec<_> = (1..=STEPS / 2)
        .map(|step| (u128::from(capacity) * u128::from(step) / u128::from(STEPS)) as u64)
        .collect();
    thresholds.dedup();
    for low in thresholds {
        apply(capacity, &|weight| {
            if weight > capacity - low {
                capacity
            } else if weight < low {
                0
            } else {
                weight
            }
        });
    }
    // Fekete and Schepers: a bin holds at most k items above 1/(k+1) of it, so each counts as 1/k.
    for k in 1..=MOST_PER_BIN {
        apply(k * (k + 1), &|weight| {
            let scaled = u128::from(weight) * u128::from(k + 1);
            let shares = scaled / u128::from(capacity);
            shares as u64 * if shares * u128::from(capacity) == scaled { k } else { k + 1 }
        });
    }
    needed
}

/// Argument 3: for each heavy node, what it and its children must pay beyond `by_node`.
fn among_children(tree: &Tree, heavy: &[NodeId], by_node: &[u32], capacity: Weight) -> Vec<Cost> {
    if tree.weights().iter().polled().any(|&weight| weight > capacity) {
        return filled(0, heavy.len());
    }
    let (mut items, mut spans, mut terms) = (Vec::new(), Vec::new(), Vec::new());
    for &node in heavy.iter().polled() {
        let (first, mut price, mut known) = (items.len() as u32, tree.cost(node), i64::from(by_node[node]));
        for child in tree.children(node).filter(|&child| tree.weight_of(child) > capacity / STEPS) {
            let full_bins = (tree.weight_of(child) - 1) / capacity;
            items.push(tree.weight_of(child) - full_bins * capacity);
            if let Child::Node(child) = child {
                price = price.min(tree.cost(child));
                // Bins that the child is already known to need beyond k have been paid for.
                known += i64::from(by_node[child]) - (full_bins as i64 + 1) - full_bins as i64;
            }
        }
        spans.push((first, items.len() as u32));
        terms.push((price, known));
    }
    let owed =
        |(needed, (price, known)): (u32, (Cost, i64))| price * (i64::from(needed) - known).max(0) as Cost;
    bins_needed(&items, &spans, capacity).into_iter().zip(terms).polled().map(owed).collect()
}

/// Arguments 2 and 3, combined so that no node is charged twice.
fn splits(tree: &Tree, heavy: &[NodeId], by_node: &[u32], capacity: Weight) -> Cost {
    let (mut items, mut cheapest_split) = (Vec::new(), filled(Cost::MAX, heavy.len()));
    for (&node, cheapest) in heavy.iter().zip(&mut cheapest_split).polled() {
        for child in tree.children(node).filter(|&child| tree.weight_of(child) > capacity / STEPS) {
            match child {
                Child::Node(child) if tree.nodes()[child].weight > capacity => continue,
                Child::Node(child) => *cheapest = tree.cost(child).min(*cheapest),
                Child::Leaf(_) => {}
            }
            items.push((LeafId::new(tree.leaves_of(child).start), tree.weight_of(child).min(capacity)));
        }
    }
    crate::interrupt::sort_by_key(&mut items, |item| item.0);
    let by_items = bins_below(tree, heavy, items, capacity);
    let among_children = among_children(tree, heavy, by_node, capacity);
    // What is paid strictly below each node, and strictly below its children.
    let (mut below, mut further_below) = (filled(0, heavy.len()), filled(0, heavy.len()));
    let mut paid = 0;
    for (at, &node) in heavy.iter().enumerate().rev().polled() {
        let price = tree.cost(node).min(cheapest_split[at]);
        let among_items = price * Cost::from(by_items[at].saturating_sub(by_node[node]));
        paid = among_items.max(below[at]).max(among_children[at] + further_below[at]);
        if let Ok(parent) = heavy.binary_search(&tree.nodes()[node].parent) {
            below[parent] += paid;
            further_below[parent] += below[at];
            cheapest_split[parent] = cheapest_split[parent].min(cheapest_split[at]);
        }
    }
    paid
}
