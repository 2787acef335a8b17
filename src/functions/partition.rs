//! `sbp_partition` and `sbp_partition_as`.

use pgrx::pg_sys::Datum;
use sbp_core::LeafId;
use sbp_core::interrupt::{Polled, filled};

use crate::pg::{Call, Cell, sql_function};
use crate::read::Dataset;
use crate::resolve::{Algo, Purpose, Request};
use crate::solve::Solved;

sql_function!(sbp_partition, |call| {
    let request = Request::new(call, 0, Purpose::Partition);
    super::require_integer_keys(&request, "sbp_partition");
    partition(call, &request)
});

sql_function!(sbp_partition_as, |call| {
    let request = Request::new(call, 1, Purpose::Partition);
    super::require_id_type(&request, "sbp_partition", call.type_of(0));
    partition(call, &request)
});

fn partition(call: &mut Call, request: &Request) -> Datum {
    let data = Dataset::read(request);
    let solved = Solved::new(request, &data);
    let keys = &data.rows.leaves;
    let mut leaves = filled(LeafId::NONE, keys.len());
    for leaf in data.tree.leaf_ids() {
        leaves[data.tree.leaf_rows()[leaf]] = leaf;
    }
    call.rows(|rows| {
        for (row, &leaf) in leaves.iter().enumerate().polled().filter(|(_, leaf)| leaf.is_some()) {
            let bin = match request.algo {
                Algo::Current => data.stored_bin(leaf),
                _ => Some(solved.numbers[solved.placement.bins[leaf]] as i32),
            };
            rows.push([
                Cell::Typed(keys.of, keys.get(row)),
                bin.map_or(Cell::Null, |bin| Cell::Integer(bin.into())),
            ]);
        }
    })
}
