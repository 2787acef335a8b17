//! Has the planner see through the lookups.

use pgrx::pg_sys::{self, Oid};

use super::facts::{Fact, reader_of};
use crate::layout::lookups::{self, CachedLayout};
use crate::layout::{Layout, record};
use crate::pg::planning::{self, FunctionScan, Query, Term};
use crate::pg::{On, Parameter, Role, Sql, sql};

/// What collecting a subtree as the plan runs costs beyond planning with its nodes, for each partition.
const UNPLANNED_COST: f64 = 10.0;

/// Puts a query on the table in the place of each `sbp_subtree` in a FROM clause.
pub fn inline(query: &mut Query) {
    for scan in query.function_scans(|function| function == record::subtree_function()) {
        let [row, node] = scan.arguments[..] else { continue };
        let Some(cached) = CachedLayout::of(row.of().table()) else {
            continue;
        };
        if row.is_fixed() && Role::current().may("EXECUTE", On::Function(scan.function)) {
            replace(scan, &cached, node);
        }
    }
}

fn replace(scan: FunctionScan, cached: &CachedLayout, node: Term) {
    let (layout, table, node) = (&cached.layout, cached.layout.table.oid, scan.simplified(node));
    // In a table that is its own tree, the node must be compared with the keys, to be left out.
    if node.is_volatile() || (!layout.definition.two_tables && !layout.names_node(node.of())) {
        return;
    }
    if node.has_parameters() {
        planning::surcharge(UNPLANNED_COST * cached.weight());
    }
    scan.replace(&rows_under(layout, node, scan.needs_fence(node)), node);
    Fact::Reads { table, reader: reader_of(table) }.note();
}

/// The parameter stands for the node. Unless that is a constant, a subquery has its nodes found once for each scan.
fn rows_under(layout: &Layout, node: Term, is_fenced: bool) -> Sql {
    let (Layout { table, parent, id, .. }, given) = (layout, sql!(r#""?node""#));
    let call = sql!(
        "sbp_internal.nodes_under(NULL::{of}, {oid}::@oid, {given})",
        of = parent.of,
        oid = table.oid.to_u32(),
        given
    );
    let nodes = if node.is_constant() { call } else { sql!("(SELECT {call})::{of}[]", call, of = parent.of) };
    let (columns, dropped) = (table.columns(), || sql!("NULL::@int4"));
    let column = |number| {
        columns.iter().find(|it| it.number == number).map_or_else(dropped, |it| sql!("{it}", it = it.name))
    };
    sql!(
        "SELECT {columns} FROM (SELECT {node} AS {given}) given, {table} leaf \
         WHERE {parent} {equals} ANY ({nodes}){below}{fence}",
        node = Parameter::new(node.of(), None),
        given,
        fence = is_fenced.then(|| sql!(" OFFSET 0")),
        columns = Sql::join((1..=table.width()).map(column), ", "),
        table,
        parent = parent.operand(None),
        equals = parent.of.equals(),
        nodes,
        below = (!layout.definition.two_tables).then(|| sql!(
            " AND NOT {id} {equals} {given}",
            id = id.operand(None),
            equals = id.of.equals(),
            given
        ))
    )
}

/// The value of a lookup whose arguments are constant. The first of them, or else the second, names its layout.
pub fn fold(call: Term, arguments: Vec<Term>) -> Option<Term> {
    let (first, second) = (arguments.first()?.constant(false)?, arguments.get(1)?.constant(false)?);
    let table = match arguments.len() {
        2 if first.of.oid == pg_sys::TEXTOID => {
            lookups::only_usable(&first.of.show(first.all.first()?.value()))?
        }
        _ => Oid::from(second.all.first()?.value().word() as u32),
    };
    let has_plain_tree = CachedLayout::of(table)?.has_plain_tree();
    let value = call.evaluated_now();
    let fact = Fact::Equals { call, value };
    if has_plain_tree {
        fact.note()
    } else {
        fact.note_for_every_start()
    }
    Some(value)
}
