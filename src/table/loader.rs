//! Has every session that reads a table load the library, whether or not it preloads it.
//!
//! A table's *loader* is a statistics object named `…_sbp_OID`, on the expression `sbp_internal.load()`. The planner
//! evaluates the expressions of a table's statistics before it plans any scan of it, and this one loads the library.

use super::catalog::relation::Table;
use super::copying::Statistics;
use super::own_tables;
use crate::pg::objects::{internal_function, schema_name};
use crate::pg::{sql, system};

/// Gives a table a loader, unless it has one.
pub fn add_missing(table: &Table) {
    if loaders(table).is_empty() {
        sql!(
            "CREATE STATISTICS {schema}.{name} ON (sbp_internal.load()) FROM {table};
             ALTER STATISTICS {schema}.{name} OWNER TO {owner}",
            owner = table.owner,
            schema = schema_name(table.schema),
            name = table.name.ending_in(&format!("_sbp_{}", table.oid.to_u32())),
            table
        )
        .run();
    }
    tie(table);
}

pub fn remove(table: &Table) {
    for loader in loaders(table) {
        loader.remove();
    }
}

/// Has DROP EXTENSION drop a table's loaders. A restore forgets that tie.
pub fn tie(table: &Table) {
    for loader in loaders(table) {
        own_tables::tie_to_extension(loader.object());
    }
}

/// The loaders of a table. A restore can leave it two.
pub fn loaders(table: &Table) -> Vec<Statistics> {
    let function = internal_function(c"load");
    let is_on_function = |dependency: &system::Entry| dependency.oid(c"refobjid") == function;
    let is_loader = |statistics: &Statistics| {
        system::DEPENDENCIES
            .all(&[system::STATISTICS.class(), statistics.oid], is_on_function)
            .contains(&true)
    };
    Statistics::all_of(table).into_iter().filter(is_loader).collect()
}
