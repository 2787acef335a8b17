//! Tells the planner how many rows each function returns, so that joins with them are planned well.

use pgrx::pg_sys::Oid;

use crate::pg::{self, On, Role, sql_function};

/// The share of a tree's rows that are internal nodes, where one table holds both kinds.
const NODE_SHARE: f64 = 0.1;
/// The share of the leaves that a rebalance moves or places.
const MOVE_SHARE: f64 = 0.1;

sql_function!(sbp_leaf_rows, |call| pg::support_rows(call, leaves));

sql_function!(sbp_node_rows, |call| pg::support_rows(call, nodes));

sql_function!(sbp_move_rows, |call| pg::support_rows(call, moves));

fn leaves(tree: Oid, leaf_table: Option<Oid>) -> Option<f64> {
    match leaf_table {
        Some(leaf_table) => rows(leaf_table),
        None => Some(rows(tree)? * (1.0 - NODE_SHARE)),
    }
}

fn nodes(tree: Oid, leaf_table: Option<Oid>) -> Option<f64> {
    match leaf_table {
        Some(_) => rows(tree),
        None => Some(rows(tree)? * NODE_SHARE),
    }
}

fn moves(tree: Oid, leaf_table: Option<Oid>) -> Option<f64> {
    Some(leaves(tree, leaf_table)? * MOVE_SHARE)
}

/// The planner's estimate of the rows in a relation.
///
/// Planning a view evaluates its constants, and tells what its tables hold, so that takes the right to read it.
fn rows(relation: Oid) -> Option<f64> {
    let entry = pg::relation_entry(relation)?;
    if !entry.has_rows || !Role::current().may("SELECT", On::AnyColumn(relation)) {
        return None;
    }
    Some(pg::expected_rows(&entry.sql))
}
