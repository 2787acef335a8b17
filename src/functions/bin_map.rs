//! `sbp_bin_map`.

use foldhash::HashSet;
use sbp_core::RowId;
use sbp_core::groups::Sum;
use sbp_core::interrupt::{Polled, filled};

use crate::packing::map::{self, Numbers};
use crate::packing::read;
use crate::packing::read::sums::{Item, Sums};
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
    let (nodes, mut done) = (&sums.data.rows.nodes, 0);
    let (mut is_listed, comparator) = (filled(false, inherited.len()), sums.parents.of.comparator());
    // Whether a parent equals the name of its node as a key, as `Music` equals `music` in citext.
    let is_its_name = |parent: Value, node: RowId| {
        let (of, (name_type, name)) = (sums.parents.of, nodes.get(node.index()));
        let equals =
            |it: &Comparator| of.parse(&name_type.show(name), |name| it.compare(name, parent).is_eq());
        of.print(parent) == name_type.print(name) || comparator.as_ref().and_then(equals) == Some(true)
    };
    for items in sums.items.chunk_by(|a, b| a.group == b.group) {
        let group = &sums.groups[items[0].group as usize];
        let node_id = match sums.parents_of(group).next().flatten() {
            Some(parent) if group.by_path => {
                is_listed[group.node] |= is_its_name(sums.parents.get(parent), group.node);
                Cell::Typed(sums.parents.of, sums.parents.get(parent))
            }
            _ if group.node.is_some() => {
                is_listed[group.node] = true;
                sums.data.rows.cell(group.node)
            }
            _ => Cell::Null,
        };
        ranges(rows, sums, node_id, items, &numbers[done..done + items.len()]);
        done += items.len();
    }

    // A prefix can be a leaf's parent only where paths are keys, and under a name that no row has.
    let is_named = |node: usize| match node.checked_sub(nodes.keys.len()).zip(nodes.paths.as_ref()) {
        Some((at, all)) => nodes.keyed_by_path && !all.is_shared(at),
        None => true,
    };
    if nodes.keyed_by_path {
        nodes.admit_prefixes();
    }
    for node in (0..inherited.len()).polled().filter(|&node| !is_listed[node] && is_named(node)) {
        let (node_id, bin) = (sums.data.rows.cell(RowId::new(node)), Cell::Integer(inherited[node].into()));
        rows.push([
            node_id,
            bin,
            Cell::Null,
            Cell::Null,
            Cell::Integer(0),
            Cell::Decimal(Default::default()),
        ]);
    }
}

/// One row for each run of a group's items that are in one bin.
fn ranges(rows: &mut ResultSet, sums: &Sums, node_id: Cell, items: &[Item], numbers: &[u32]) {
    let key = |at: usize| {
        let first = items.get(at).filter(|_| at > 0).and_then(|item| item.first_key);
        first.map_or(Cell::Null, |first| Cell::Typed(sums.first_keys.of, sums.first_keys.get(first as usize)))
    };
    let mut start = 0;
    for run in numbers.chunk_by(|a, b| a == b) {
        let (end, mut sum) = (start + run.len(), Sum::default());
        items[start..end].iter().polled().for_each(|item| sum.add(item.sum));
        let (leaves, weight) =
            (Cell::Integer(sum.rows as i64), Cell::Decimal(sums.data.unit.times(sum.weight)));
        rows.push([node_id, Cell::Integer(run[0].into()), key(start), key(end), leaves, weight]);
        start = end;
    }
}

/// For each node, the bin of the nearest leaves below it, or else that of its parent. An isolated subtree
/// lends its bins to no node above it.
fn inherited_bins(sums: &Sums, numbers: &Numbers) -> Vec<u32> {
    let parents = &sums.node_parents;
    let root = parents.len();
    let above = |node: usize| parents.get(node).map(|parent| parent.index().min(root));
    let isolated: HashSet<_> =
        read::isolated_rows(sums.request, &sums.data).into_iter().map(RowId::index).collect();
    let (mut bins, mut nearest_first) = (filled(None, root + 1), std::collections::VecDeque::new());
    for (item, &number) in sums.items.iter().zip(numbers).rev().polled() {
        let node = sums.groups[item.group as usize].node.index().min(root);
        if bins[node].is_none() {
            bins[node] = Some(number);
            nearest_first.push_back(node);
        }
    }
    while let Some(node) = nearest_first.pop_front() {
        sbp_core::interrupt::poll();
        if let Some(parent) =
            above(node).filter(|&parent| bins[parent].is_none() && !isolated.contains(&node))
        {
            bins[parent] = bins[node];
            nearest_first.push_back(parent);
        }
    }
    // With no leaves but isolated ones, or none at all, the other nodes get a bin that nothing is in yet.
    let unused = || {
        let (used, supply) =
            (numbers.iter().collect::<HashSet<_>>(), solve::problem(sums.request, &sums.data).bins);
        (1..).find(|number| !used.contains(number)).filter(|&number| supply.size(number).is_some())
    };
    bins[root] = bins[root].or_else(unused).or(Some(1));
    for node in (0..root).polled() {
        let ancestry = || std::iter::successors(Some(node), |&node| above(node)).polled();
        let (steps, bin) =
            ancestry().enumerate().find_map(|(steps, node)| Some((steps, bins[node]?))).unwrap_or((0, 1));
        ancestry().take(steps).for_each(|node| bins[node] = Some(bin));
    }
    bins.into_iter().take(root).flatten().collect()
}
