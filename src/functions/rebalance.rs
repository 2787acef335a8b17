//! `sbp_rebalance` and `sbp_rebalance_as`.

use pgrx::pg_sys::Datum;
use sbp_core::interrupt::Polled;

use super::key_types;
use crate::packing::read::Dataset;
use crate::packing::resolve::{Purpose, Request};
use crate::packing::solve;
use crate::pg::{Call, Cell, sql_function};

sql_function!(sbp_rebalance, |call| {
    let request = Request::new(call, 0, Purpose::Rebalance);
    key_types::require_integer_keys(&request, "sbp_rebalance");
    moves(call, &request)
});

sql_function!(sbp_rebalance_as, |call| {
    let request = Request::new(call, 1, Purpose::Rebalance);
    key_types::require_id_type(&request, "sbp_rebalance", call.type_of(0));
    moves(call, &request)
});

/// Returns each leaf that is to move, with its old bin, its new bin and its weight.
fn moves(call: &mut Call, request: &Request) -> Datum {
    let data = Dataset::read(request);
    let moves = solve::moves(request, &data);
    call.rows(|rows| {
        for (leaf, to) in moves.into_iter().polled() {
            let row = data.tree.leaf_rows()[leaf];
            let weight = Cell::Decimal(data.unit.times(data.tree.weights()[leaf]));
            rows.push([data.rows.cell(row), data.stored_bin(row).into(), Cell::Integer(to.into()), weight]);
        }
    })
}
