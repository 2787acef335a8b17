//! What layouts and shards cannot do in SQL.

use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use pgrx::pg_sys::{self, Datum, Oid};
use serde_json::{Map, Value as Json};

use crate::pg::{self, Call, Cell, Failure, Row, Sql, Type, session, sql_function};
use crate::resolve::{Link, Purpose, Request, Weigh};

sql_function!(sbp_resolve, |call| {
    let request = Request::new(call, 0, Purpose::Rebalance);
    let (tree, leaves) = (&request.tree, request.leaf_table.as_ref());
    let Link::Parent(parent, _) = &tree.link else {
        Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, "layouts do not take option \"path_col\"")
            .hint("Give the tree a parent column, in a view if need be.")
            .raise()
    };
    let columns = [
        ("id_col", Some(&tree.id)),
        ("parent_col", Some(parent)),
        ("cost_col", tree.cost.as_ref()),
        ("leaf_id_col", leaves.map(|leaves| &leaves.id)),
        ("leaf_parent_col", leaves.map(|leaves| leaves.parent().0)),
        ("bin_col", request.leaves().bin.as_ref()),
        ("weight_col", if let Weigh::Column(column) = &request.leaves().weigh { Some(column) } else { None }),
    ];
    let named = columns
        .into_iter()
        .filter_map(|(option, column)| Some((option.to_owned(), column?.name.text.clone().into())));
    call.parsed(pg_sys::JSONBOID, &Json::Object(named.collect::<Map<_, _>>()).to_string())
});

sql_function!(sbp_as_owner, |call| as_owner(call, false));

sql_function!(sbp_read_as_owner, |call| as_owner(call, true));

sql_function!(sbp_hold_run_lock, |call| session::hold_run_lock(
    call.oid(0).unwrap_or(Oid::INVALID),
    call.boolean(1)
)
.into());

sql_function!(sbp_hold_table_lock, |call| {
    session::hold_table_lock(call.oid(0).unwrap_or(Oid::INVALID), call.boolean(1));
    Datum::null()
});

fn as_owner(call: &mut Call, read_only: bool) -> Datum {
    let (relation, text) = (call.oid(0).unwrap_or(Oid::INVALID), Type::of(pg_sys::TEXTOID));
    let query = call.value(1, text).map(|query| Sql::quoted(query.bytes().to_vec())).unwrap_or_default();
    call.rows(|rows| {
        let pass_on =
            |row: &mut Row| rows.push([row.get(0).map_or(Cell::Null, |line| Cell::Typed(text, line))]);
        session::as_owner(relation, || pg::execute(&query, &[text], read_only, pass_on));
    })
}
