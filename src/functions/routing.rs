//! The functions that look up a node in a layout: its bins, and the rows under it.

use foldhash::HashMap;
use pgrx::PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH;
use pgrx::pg_sys;

use crate::layout::lookups::{self, Given};
use crate::layout::routing::REMEMBERED;
use crate::pg::{Call, Failure, Owned, Parameter, cache, planning, sql_function, transaction};
use crate::planner;
use crate::table::key_hash;

sql_function!(sbp_bins_of, |call| {
    let marks =
        |name: Option<&str>| transaction::snapshot_key().filter(|_| lookups::rests_on_snapshot_alone(name));
    let bins = remembered(call, marks, lookups::bins_of);
    let bins: Vec<_> = bins.into_iter().map(|bin| bin.map_or("NULL".into(), |bin| bin.to_string())).collect();
    call.parsed(pg_sys::INT4ARRAYOID, &format!("{{{}}}", bins.join(",")))
});

// Its answer is only advice, so it need not see what the client's running statement has written or set.
sql_function!(sbp_bin_for, |call| {
    let marks = |_: Option<&str>| {
        let mut marks = transaction::snapshot_marks();
        marks.push(transaction::statement_start());
        Some(marks)
    };
    remembered(call, marks, lookups::bin_for).into()
});

sql_function!(sbp_subtree, |call| {
    let table = lookups::on_row_type(call.type_of(0));
    let node = node_argument(call, 1);
    call.rows(|rows| lookups::subtree(table, &node, rows))
});

sql_function!(sbp_nodes_under, |call| {
    let table = call.oid(1).unwrap_or_default();
    let (parent_type, nodes) = lookups::nodes_under(table, &node_argument(call, 2));
    match Parameter::array(parent_type, nodes.iter().map(Owned::value)) {
        Some(array) if parent_type.oid == call.type_of(0).oid => call.result(array),
        _ => {
            let message = format!("the parents have type {}", parent_type.name());
            Failure::new(ERRCODE_DATATYPE_MISMATCH, message).raise()
        }
    }
});

sql_function!(sbp_fold_lookup, |call| planning::support_folding(call, planner::fold_call));

sql_function!(sbp_key_hash, |call| {
    let of = call.type_of(0);
    call.value(0, of).map_or(0, |key| key_hash(of, key)).into()
});

fn node_argument(call: &mut Call, position: usize) -> Given {
    let of = call.type_of(position);
    Given { of, key: call.value(position, of).map(Owned::from) }
}

/// The arguments of a lookup.
#[derive(PartialEq, Eq, Hash)]
struct Question {
    layout: Option<String>,
    node: Option<Owned>,
}

/// The answers that one calling expression has had.
#[derive(Default)]
struct Answers<T> {
    /// Numbers that stay the same for as long as nothing that the answers rest on has changed.
    marks: Vec<i64>,
    by_question: HashMap<Question, T>,
}

/// Answers a call whose arguments are the name of a layout and a node.
///
/// `look_up` is called once for each pair of them, for as long as the catalogs and what `marks_for` gives for the
/// name stay the same. Without marks it is called every time.
fn remembered<T: Clone + Default>(
    call: &mut Call,
    marks_for: impl FnOnce(Option<&str>) -> Option<Vec<i64>>,
    look_up: fn(Option<&str>, &Given) -> T,
) -> T {
    let name = call.text(0, pg_sys::TEXTOID);
    let node = node_argument(call, 1);
    let Some(mut marks) = marks_for(name.as_deref()) else { return look_up(name.as_deref(), &node) };
    marks.push(cache::generation() as i64);

    let answers: &mut Answers<T> = call.memo(Answers::default);
    if answers.marks != marks || answers.by_question.len() == REMEMBERED {
        *answers = Answers { marks, by_question: HashMap::default() };
    }
    let question = Question { layout: name.clone(), node: node.key.clone() };
    if let Some(answer) = answers.by_question.get(&question) {
        return answer.clone();
    }
    let answer = look_up(name.as_deref(), &node);
    answers.by_question.insert(question, answer.clone());
    answer
}
