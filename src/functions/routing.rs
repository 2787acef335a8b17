//! The lookups of layouts.

use foldhash::HashMap;
use pgrx::PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH;
use pgrx::pg_sys;

use crate::layout::lookups::{self, Given};
use crate::layout::routing::REMEMBERED;
use crate::layout::state::routes::key_hash;
use crate::pg::{Call, Failure, Owned, Parameter, planning, sql_function, transaction};
use crate::planner::subtree;

fn node(call: &mut Call, position: usize) -> Given {
    let of = call.type_of(position);
    Given { of, key: call.value(position, of).map(Owned::from) }
}

/// Calls a function of a layout and a node once for each pair of them, for as long as `marks` stay the same.
fn remembered<T: Clone>(
    call: &mut Call,
    marks: Option<Vec<i64>>,
    function: fn(Option<&str>, &Given) -> T,
) -> T {
    type Answers<T> = (Option<Vec<i64>>, HashMap<(Option<String>, Option<Owned>), T>);
    let (name, node) = (call.text(0, pg_sys::TEXTOID), node(call, 1));
    let (known_for, answers): &mut Answers<T> = call.memo(Default::default);
    if marks.is_none() || *known_for != marks || answers.len() == REMEMBERED {
        (*known_for, *answers) = (marks, HashMap::default());
    }
    let key = (name, node.key.clone());
    answers.get(&key).cloned().unwrap_or_else(|| {
        let answer = function(key.0.as_deref(), &node);
        answers.insert(key, answer.clone());
        answer
    })
}

sql_function!(sbp_bins_of, |call| {
    let bins = remembered(call, transaction::outlook(), lookups::bins_of);
    let bins: Vec<_> = bins.into_iter().map(|bin| bin.map_or("NULL".into(), |bin| bin.to_string())).collect();
    call.parsed(pg_sys::INT4ARRAYOID, &format!("{{{}}}", bins.join(",")))
});

// It is only advice, so it need not see what the calling statement has written.
sql_function!(sbp_bin_for, |call| remembered(call, Some(transaction::snapshot_marks()), lookups::bin_for)
    .into());

sql_function!(sbp_subtree, |call| {
    let (table, node) = (lookups::on_row_type(call.type_of(0)), node(call, 1));
    call.rows(|rows| lookups::subtree(table, &node, rows))
});

sql_function!(sbp_nodes_under, |call| {
    let (of, nodes) = lookups::nodes_under(call.oid(1).unwrap_or_default(), &node(call, 2));
    let array =
        Parameter::array(of, nodes.iter().map(Owned::value)).filter(|_| of.oid == call.type_of(0).oid);
    array.map(|array| call.result(array)).unwrap_or_else(|| {
        Failure::new(ERRCODE_DATATYPE_MISMATCH, format!("the parents have type {}", of.name())).raise()
    })
});

sql_function!(sbp_fold_lookup, |call| planning::support_folding(call, subtree::fold));

sql_function!(sbp_key_hash, |call| {
    let of = call.type_of(0);
    call.value(0, of).map_or(0, |key| key_hash(of, key)).into()
});
