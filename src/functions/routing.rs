//! The lookups of layouts.

use foldhash::HashMap;
use pgrx::PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH;
use pgrx::pg_sys;

use crate::layout::lookups::{self, Given};
use crate::layout::routing::REMEMBERED;
use crate::pg::{Call, Failure, Owned, Parameter, cache, planning, sql_function, transaction};
use crate::planner::subtree;
use crate::table::key_hash;

fn node(call: &mut Call, position: usize) -> Given {
    let of = call.type_of(position);
    Given { of, key: call.value(position, of).map(Owned::from) }
}

/// The answers of a lookup, for as long as nothing that they rest on has changed.
#[derive(Default)]
struct Answers<T> {
    marks: Vec<i64>,
    by_arguments: HashMap<(Option<String>, Option<Owned>), T>,
}

/// Calls a function of a layout and a node once for each pair of them, for as long as `marks` and the catalogs stay
/// the same. Without marks it calls it every time.
fn remembered<T: Clone + Default>(
    call: &mut Call,
    marks: impl FnOnce(Option<&str>) -> Option<Vec<i64>>,
    function: fn(Option<&str>, &Given) -> T,
) -> T {
    let (name, node) = (call.text(0, pg_sys::TEXTOID), node(call, 1));
    let Some(mut marks) = marks(name.as_deref()) else { return function(name.as_deref(), &node) };
    marks.push(cache::generation() as i64);
    let answers: &mut Answers<T> = call.memo(Answers::default);
    if answers.marks != marks || answers.by_arguments.len() == REMEMBERED {
        *answers = Answers { marks, by_arguments: HashMap::default() };
    }
    let arguments = (name.clone(), node.key.clone());
    if let Some(answer) = answers.by_arguments.get(&arguments) {
        return answer.clone();
    }
    let answer = function(name.as_deref(), &node);
    answers.by_arguments.insert(arguments, answer.clone());
    answer
}

sql_function!(sbp_bins_of, |call| {
    let marks =
        |name: Option<&str>| transaction::snapshot_key().filter(|_| lookups::rests_on_snapshot_alone(name));
    let bins = remembered(call, marks, lookups::bins_of);
    let bins: Vec<_> = bins.into_iter().map(|bin| bin.map_or("NULL".into(), |bin| bin.to_string())).collect();
    call.parsed(pg_sys::INT4ARRAYOID, &format!("{{{}}}", bins.join(",")))
});

// It is only advice, so it need not see what the client's running statement has written or set.
sql_function!(sbp_bin_for, |call| {
    let marks = |_: Option<&str>| {
        Some([transaction::snapshot_marks(), vec![transaction::statement_start()]].concat())
    };
    remembered(call, marks, lookups::bin_for).into()
});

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
