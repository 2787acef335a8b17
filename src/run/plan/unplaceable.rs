//! Leaves out of a request the rows that cannot be placed, so that the rest can be planned.

use pgrx::PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED;
use pgrx::pg_sys;
use sbp_core::decimal::Decimal;

use crate::layout::Layout;
use crate::packing::phrases::{self, NAMED, clipped};
use crate::packing::read;
use crate::packing::resolve::{Oversize, Request};
use crate::pg::{Failure, Parameter, Snapshot, Sql, sql};
use crate::table::problem;

/// Leaves out the rows whose weight is no number to pack, and those without a bin that fit in none. A row that
/// has outgrown its bin stays in, and gets a bin to itself.
///
/// Returns a problem that names the rows that are too heavy, if there are any.
pub fn leave_out(layout: &Layout, request: &mut Request) -> Option<Failure> {
    let weight = read::weight_of(request.leaves());
    let and_is_leaf = and_is_leaf(layout);
    let capacity = heaviest_allowed(request);
    let limit =
        Parameter::parsed(pg_sys::NUMERICOID, capacity.map(|capacity| capacity.to_string()).as_deref());
    // A float counts as the decimal that it prints as. NaN is above infinity.
    let exact = sql!("{weight}::@text::@numeric", weight);
    let is_heavy = sql!("{exact} @> {limit} AND {exact} @< 'Infinity'", exact, limit);

    let mut too_heavy = None;
    if let Some(capacity) = capacity {
        let condition = sql!("{is_heavy}{and_is_leaf}", is_heavy, and_is_leaf);
        if let Some(examples) = examples(layout, &weight, &condition) {
            too_heavy = Some(heavy_leaves(layout, capacity, &examples));
        }
    }

    let leaves = request.leaf_table.as_mut().unwrap_or(&mut request.tree);
    leaves.sql = sql!(
        "(SELECT * FROM {table} leaf
          WHERE (({exact} @< 0 OR {exact} @>= 'Infinity' \
                  OR {is_heavy} AND ({bin} @>= 0) IS NOT TRUE){and_is_leaf}) IS NOT TRUE) AS leaf",
        table = layout.table,
        exact,
        is_heavy,
        bin = layout.bin.name,
        and_is_leaf
    );
    too_heavy
}

/// The clause that the row `leaf` has no children. A table of leaves needs none.
fn and_is_leaf(layout: &Layout) -> Option<Sql> {
    if layout.definition.two_tables {
        return None;
    }
    Some(sql!(
        " AND NOT EXISTS (SELECT FROM {table} child WHERE {parent} {equals} {id})",
        table = layout.table,
        parent = layout.parent.operand(Some(sql!("child."))),
        equals = layout.id.of.equals(),
        id = layout.id.operand(Some(sql!("leaf.")))
    ))
}

/// The largest capacity that was given, unless a heavier row may have a bin to itself.
fn heaviest_allowed(request: &Request) -> Option<Decimal> {
    if request.options.oversize != Oversize::Error {
        return None;
    }
    let own_capacities = request.own_capacities.iter().map(|own| own.capacity);
    request.supply.largest().into_iter().chain(own_capacities).max()
}

/// Lists the first few keys of the rows that meet a condition, each with its weight.
fn examples(layout: &Layout, weight: &Sql, condition: &Sql) -> Option<String> {
    let query = sql!(
        "SELECT {id}, {weight} FROM {table} leaf WHERE {condition} ORDER BY 1 LIMIT {most}",
        id = layout.id.name,
        weight,
        table = layout.table,
        condition,
        most = NAMED + 1
    );
    let rows = query.under(Snapshot::Caller).rows(|row| {
        let key = row.get(0).map_or("null".into(), |key| phrases::key(layout.id.of, key));
        format!("{key} (weight {})", clipped(&row.text(1).unwrap_or_default()))
    });
    phrases::first_few(rows)
}

fn heavy_leaves(layout: &Layout, capacity: Decimal, examples: &str) -> Failure {
    let message =
        format!("relation \"{}\" has leaves heavier than the capacity {capacity}", layout.table.name);
    let hint = "Raise the capacity, or set option \"oversize\" to \"isolate\" to give each a bin of its own.";
    problem(ERRCODE_PROGRAM_LIMIT_EXCEEDED, message, hint).detail(format!("Leaves: {examples}."))
}
