//! `sbp_node_dispersal`.

use std::fmt::Write;

use sbp_core::interrupt::Polled;
use sbp_core::report::{self, BinsByNode};
use sbp_core::{BinId, bound, dispersal};

use crate::packing::read::Dataset;
use crate::packing::resolve::{Purpose, Request};
use crate::packing::solve::Solved;
use crate::pg::memory::{self, Explanation};
use crate::pg::{Cell, sql_function};

sql_function!(sbp_node_dispersal, |call| {
    let request = Request::new(call, 0, Purpose::Report);
    let data = Dataset::read(&request);
    let solved = Solved::new(&request, &data);
    let tree = &data.tree;
    let depths = report::depths(tree);
    let lower_bounds = bound::fewest_by_node(tree, &solved.problem);
    let bin_counts = dispersal::by_node(tree, &solved.placement);

    admit_arrays(&bin_counts);
    data.rows.nodes.admit_prefixes();
    let mut bins_by_node = BinsByNode::new(tree, &solved.placement, &bin_counts);
    call.rows(|rows| {
        for node in report::internal_nodes(tree) {
            let row = tree.node_rows()[node];
            let bins = bins_by_node.of(node);
            let array = array_of_numbers(bins, &solved);
            rows.push([
                if row.is_some() { data.rows.cell(row) } else { Cell::Null },
                Cell::Integer(depths[node].into()),
                Cell::Decimal(data.unit.times(tree.nodes()[node].weight)),
                Cell::Integer(tree.nodes()[node].leaves().len() as i64),
                Cell::Integer(bins.len() as i64),
                Cell::Integer(lower_bounds[node].into()),
                Cell::Text(&array),
            ]);
        }
    })
});

/// Refuses to list the bins of every node if they would not fit in memory.
fn admit_arrays(bin_counts: &[u32]) {
    let elements: usize = bin_counts.iter().polled().map(|&count| count as usize).sum();
    let need = memory::in_use() + elements * size_of::<BinId>() + bin_counts.len() * size_of::<usize>();
    memory::admit(need, || Explanation::new(format!("The arrays of bins have {elements} elements in all.")));
}

/// The numbers of these bins, as the text of an array.
fn array_of_numbers(bins: &[BinId], solved: &Solved) -> String {
    let mut list = String::new();
    for &bin in bins.iter().polled() {
        write!(list, ",{}", solved.numbers[bin]).expect("writing to a string cannot fail");
    }
    format!("{{{}}}", list.trim_start_matches(','))
}
