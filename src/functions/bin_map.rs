//! `sbp_bin_map`: the bin for the rows under each node, or for each range of their keys.

use std::collections::VecDeque;

use foldhash::HashSet;
use sbp_core::RowId;
use sbp_core::decimal::Decimal;
use sbp_core::groups::Sum;
use sbp_core::interrupt::{Polled, filled, poll};

use crate::packing::map::{self, Numbers};
use crate::packing::read::sums::{Item, Sums};
use crate::packing::read::{self, TypedKey};
use crate::packing::resolve::{Purpose, Request};
use crate::packing::solve;
use crate::pg::{self, Cell, Comparator, ResultSet, Value, sql_function};

sql_function!(sbp_bin_map, |call| {
    let request = Request::new(call, 0, Purpose::Map);
    let mut sums = Sums::read(&request);
    let numbers = map::pack(&mut sums);
    // A float that is printed with fewer digits is another key, and would move the end of a range.
    pg::with_settings(&[(c"extra_float_digits", "1")], || call.rows(|rows| list(rows, &sums, &numbers)))
});

fn list(rows: &mut ResultSet, sums: &Sums, numbers: &Numbers) {
    let inherited = inherited_bins(sums, numbers);
    let mut is_listed = filled(false, inherited.len());
    list_groups(rows, sums, numbers, &mut is_listed);
    list_other_nodes(rows, sums, &inherited, &is_listed);
}

/// Lists the bins of the rows under each parent, and marks the nodes that are thereby listed under their own keys.
fn list_groups(rows: &mut ResultSet, sums: &Sums, numbers: &Numbers, is_listed: &mut [bool]) {
    let comparator = sums.parents.of.comparator();
    let mut done = 0;
    for items in sums.items.chunk_by(|a, b| a.group == b.group) {
        let group = &sums.groups[items[0].group as usize];
        let node_id = match sums.parents_of(group).next().flatten() {
            Some(parent) if group.by_path => {
                let parent = sums.parents.get(parent);
                is_listed[group.node] |= is_name_of_node(sums, comparator.as_ref(), parent, group.node);
                Cell::Typed(sums.parents.of, parent)
            }
            _ if group.node.is_some() => {
                is_listed[group.node] = true;
                sums.data.rows.cell(group.node)
            }
            _ => Cell::Null,
        };
        list_ranges(rows, sums, node_id, items, &numbers[done..done + items.len()]);
        done += items.len();
    }
}

/// Whether a parent equals the name of its node as a key, as `Music` equals `music` in citext.
fn is_name_of_node(sums: &Sums, comparator: Option<&Comparator>, parent: Value, node: RowId) -> bool {
    let parent_type = sums.parents.of;
    let TypedKey { of: name_type, key: name } = sums.data.rows.nodes.get(node.index());
    if parent_type.print(parent) == name_type.print(name) {
        return true;
    }
    let Some(comparator) = comparator else { return false };
    parent_type.parse(&name_type.show(name), |name| comparator.compare(name, parent).is_eq()) == Some(true)
}

/// Lists one row for each run of a group's items that are in one bin. The first has no lower end, and the last no
/// upper one.
fn list_ranges(rows: &mut ResultSet, sums: &Sums, node_id: Cell, items: &[Item], numbers: &[u32]) {
    let key_before = |position: usize| match items.get(position).and_then(|item| item.first_key) {
        Some(key) if position > 0 => Cell::Typed(sums.first_keys.of, sums.first_keys.get(key as usize)),
        _ => Cell::Null,
    };
    let mut start = 0;
    for run in numbers.chunk_by(|a, b| a == b) {
        let end = start + run.len();
        let mut sum = Sum::default();
        for item in items[start..end].iter().polled() {
            sum.add(item.sum);
        }
        rows.push([
            node_id,
            Cell::Integer(run[0].into()),
            key_before(start),
            key_before(end),
            Cell::Integer(sum.rows as i64),
            Cell::Decimal(sums.data.unit.times(sum.weight)),
        ]);
        start = end;
    }
}

/// Lists the nodes that no row has as its parent yet, each with the bin that it inherits.
fn list_other_nodes(rows: &mut ResultSet, sums: &Sums, inherited: &[u32], is_listed: &[bool]) {
    let nodes = &sums.data.rows.nodes;
    // A prefix can be a leaf's parent only where paths are keys, and under a name that no row has.
    let can_be_parent = |node: usize| match (node.checked_sub(nodes.keys.len()), &nodes.paths) {
        (Some(prefix), Some(paths)) => nodes.keyed_by_path && !paths.is_shared(prefix),
        _ => true,
    };
    if nodes.keyed_by_path {
        nodes.admit_prefixes();
    }
    for node in (0..inherited.len()).polled() {
        if !is_listed[node] && can_be_parent(node) {
            rows.push([
                sums.data.rows.cell(RowId::new(node)),
                Cell::Integer(inherited[node].into()),
                Cell::Null,
                Cell::Null,
                Cell::Integer(0),
                Cell::Decimal(Decimal::default()),
            ]);
        }
    }
}

/// For each node, the bin of the nearest leaves below it, or else the bin of its parent.
fn inherited_bins(sums: &Sums, numbers: &Numbers) -> Vec<u32> {
    let root = root_of(sums);
    let mut bins = bins_from_below(sums, numbers);
    // With no leaves but isolated ones, or none at all, the other nodes get a bin that nothing is in yet.
    if bins[root].is_none() {
        bins[root] = Some(first_unused_bin(sums, numbers).unwrap_or(1));
    }
    for node in (0..root).polled() {
        let ancestry = || std::iter::successors(Some(node), |&node| parent_of(sums, node)).polled();
        let nearest = ancestry().enumerate().find_map(|(steps, ancestor)| Some((steps, bins[ancestor]?)));
        let (steps, bin) = nearest.unwrap_or((0, 1));
        for without_bin in ancestry().take(steps) {
            bins[without_bin] = Some(bin);
        }
    }
    bins.into_iter().take(root).flatten().collect()
}

/// For each node and then for the root, the bin of the nearest leaves below it. An isolated subtree lends its bins
/// to no node above it.
fn bins_from_below(sums: &Sums, numbers: &Numbers) -> Vec<Option<u32>> {
    let root = root_of(sums);
    let isolated: HashSet<_> =
        read::isolated_rows(sums.request, &sums.data).into_iter().map(RowId::index).collect();
    let mut bins = filled(None, root + 1);
    let mut nearest_first = VecDeque::new();
    for (item, &number) in sums.items.iter().zip(numbers).rev().polled() {
        let node = sums.groups[item.group as usize].node.index().min(root);
        if bins[node].is_none() {
            bins[node] = Some(number);
            nearest_first.push_back(node);
        }
    }
    while let Some(node) = nearest_first.pop_front() {
        poll();
        if let Some(parent) = parent_of(sums, node)
            && bins[parent].is_none()
            && !isolated.contains(&node)
        {
            bins[parent] = bins[node];
            nearest_first.push_back(parent);
        }
    }
    bins
}

/// The lowest number that no item has, if the request allows a bin with that number.
fn first_unused_bin(sums: &Sums, numbers: &Numbers) -> Option<u32> {
    let used: HashSet<_> = numbers.iter().collect();
    let supply = solve::problem(sums.request, &sums.data).bins;
    (1..).find(|number| !used.contains(number)).filter(|&number| supply.size(number).is_some())
}

/// The position of a root above all the nodes, which comes after the last of them.
fn root_of(sums: &Sums) -> usize {
    sums.node_parents.len()
}

/// The position of a node's parent. Only the [root](root_of) has none.
fn parent_of(sums: &Sums, node: usize) -> Option<usize> {
    sums.node_parents.get(node).map(|parent| parent.index().min(root_of(sums)))
}
