//! `sbp_partition` and `sbp_partition_as`.

use pgrx::pg_sys::Datum;
use sbp_core::RowId;
use sbp_core::interrupt::{Polled, filled};

use super::key_types;
use crate::packing::read::Dataset;
use crate::packing::resolve::{Algo, Purpose, Request};
use crate::packing::solve::Solved;
use crate::pg::{Call, Cell, sql_function};

/// Stands in the place of a bin's number, for a row that is left out of the result.
const NOT_A_LEAF: u32 = u32::MAX;

sql_function!(sbp_partition, |call| {
    let request = Request::new(call, 0, Purpose::Partition);
    key_types::require_integer_keys(&request, "sbp_partition");
    partition(call, &request)
});

sql_function!(sbp_partition_as, |call| {
    let request = Request::new(call, 1, Purpose::Partition);
    key_types::require_id_type(&request, "sbp_partition", call.type_of(0));
    partition(call, &request)
});

/// Packs the leaves, and returns each with its bin, in key order.
fn partition(call: &mut Call, request: &Request) -> Datum {
    let data = Dataset::read(request);
    let solved = Solved::new(request, &data);

    let keys = data.rows.leaves();
    let mut numbers = filled(NOT_A_LEAF, keys.len());
    for (&row, &bin) in data.tree.leaf_rows().iter().zip(&solved.placement.bins).polled() {
        numbers[row] = solved.numbers.get(bin.index()).copied().unwrap_or(0);
    }

    call.rows(|rows| {
        for (row, &number) in numbers.iter().enumerate().polled() {
            if number == NOT_A_LEAF {
                continue;
            }
            let bin = if request.algo == Algo::Current {
                data.stored_bin(RowId::new(row))
            } else {
                Some(number as i32)
            };
            rows.push([Cell::Typed(keys.of, keys.get(row)), bin.into()]);
        }
    })
}
