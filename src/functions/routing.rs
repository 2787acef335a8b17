//! The lookups of layouts.

use pgrx::pg_sys;

use crate::layout::lookups::{self, Given};
use crate::layout::state::routes::key_hash;
use crate::pg::{Call, sql_function};

/// The second argument of each.
fn node(call: &mut Call) -> Given {
    let of = call.type_of(1);
    Given::new(of, call.value(1, of))
}

sql_function!(sbp_bins_of, |call| {
    let bins = lookups::bins_of(call.text(0, pg_sys::TEXTOID).as_deref(), &node(call));
    let bins: Vec<_> = bins.into_iter().map(|bin| bin.map_or("NULL".into(), |bin| bin.to_string())).collect();
    call.parsed(pg_sys::INT4ARRAYOID, &format!("{{{}}}", bins.join(",")))
});

sql_function!(sbp_bin_for, |call| lookups::bin_for(call.text(0, pg_sys::TEXTOID).as_deref(), &node(call))
    .into());

sql_function!(sbp_subtree, |call| {
    let (record, node) = (lookups::on_row_type(call.type_of(0)), node(call));
    call.rows(|rows| lookups::subtree(&record, &node, rows))
});

sql_function!(sbp_key_hash, |call| {
    let of = call.type_of(0);
    call.value(0, of).map_or(0, |key| key_hash(of, key)).into()
});
