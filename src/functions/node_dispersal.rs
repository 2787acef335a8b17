//! `sbp_node_dispersal`.

use std::fmt::Write;

use sbp_core::interrupt::Polled;
use sbp_core::report::{self, BinsByNode};
use sbp_core::{BinId, bound, dispersal};

use crate::packing::read::Dataset;
use crate::packing::resolve::{Purpose, Request};
use crate::packing::solve::Solved;
use crate::pg::{Cell, memory, sql_function};

sql_function!(sbp_node_dispersal, |call| {
    let request = Request::new(call, 0, Purpose::Report);
    let data = Dataset::read(&request);
    let (solved, tree) = (Solved::new(&request, &data), &data.tree);
    let (depths, bounds) = (report::depths(tree), bound::fewest_by_node(tree, &solved.problem));
    let counts = dispersal::by_node(tree, &solved.placement);
    let entries: usize = counts.iter().polled().map(|&count| count as usize).sum();
    let reason = || (0, format!("The arrays of bins have {entries} elements in all."));
    memory::admit(
        memory::in_use() + entries * size_of::<BinId>() + counts.len() * size_of::<usize>(),
        reason,
    );
    data.rows.nodes.admit_prefixes();
    let mut bins_by_node = BinsByNode::new(tree, &solved.placement, &counts);
    call.rows(|rows| {
        for node in report::internal_nodes(tree) {
            let (row, bins) = (tree.node_rows()[node], bins_by_node.of(node));
            let mut array = String::new();
            bins.iter().polled().for_each(|&bin| _ = write!(array, ",{}", solved.numbers[bin]));
            rows.push([
                if row.is_some() { data.rows.cell(row) } else { Cell::Null },
                Cell::Integer(depths[node].into()),
                Cell::Decimal(data.unit.times(tree.nodes()[node].weight)),
                Cell::Integer(tree.nodes()[node].leaves().len() as i64),
                Cell::Integer(bins.len() as i64),
                Cell::Integer(bounds[node].into()),
                Cell::Text(&format!("{{{}}}", array.trim_start_matches(','))),
            ]);
        }
    })
});
