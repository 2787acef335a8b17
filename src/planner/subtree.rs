//! Has the planner see through `sbp_subtree` and the other functions that look up a node.

use pgrx::pg_sys::{self, Oid};

use super::facts::{Fact, Reader};
use super::notes;
use crate::layout::lookups::{self, CachedLayout};
use crate::layout::{Layout, record};
use crate::pg::planning::{self, FunctionScan, Query, Term};
use crate::pg::{On, Parameter, Role, Sql, sql};
use crate::table::Table;

/// What collecting a subtree as the plan runs costs beyond planning with its nodes, for each partition.
const UNPLANNED_COST: f64 = 10.0;

/// Puts a query on the table in the place of each `sbp_subtree` in a FROM clause.
pub fn inline(query: &mut Query) {
    for scan in query.function_scans(|function| function == record::subtree_function()) {
        let [row, node] = scan.arguments[..] else { continue };
        let Some(cached) = CachedLayout::of(row.value_type().table()) else { continue };
        if row.is_fixed() && Role::current().may("EXECUTE", On::Function(scan.function)) {
            replace(scan, &cached, node);
        }
    }
}

fn replace(scan: FunctionScan, cached: &CachedLayout, node: Term) {
    let layout = &cached.layout;
    let node = scan.simplified(node);
    // In a table that is its own tree, the node must be compared with the keys, to be left out.
    if node.is_volatile() || (!layout.definition.two_tables && !layout.names_node(node.value_type())) {
        return;
    }
    if node.has_parameters() {
        planning::surcharge(UNPLANNED_COST * cached.weight());
    }
    scan.replace(&rows_under(layout, node, scan.needs_fence(node)), node);
    let table = layout.table.oid;
    notes::add(&Fact::Reads { table, reader: Reader::current(table) });
}

/// The query for the rows under a node. Its one parameter stands for the node.
fn rows_under(layout: &Layout, node: Term, is_fenced: bool) -> Sql {
    let Layout { table, parent, id, .. } = layout;
    let given = sql!(r#""?node""#);
    let call = sql!(
        "sbp_internal.nodes_under(NULL::{of}, {oid}::@oid, {given})",
        of = parent.of,
        oid = table.oid.to_u32(),
        given
    );
    // A call on a constant is folded. For any other node, a subquery has the nodes found once for each scan.
    let nodes = if node.is_constant() { call } else { sql!("(SELECT {call})::{of}[]", call, of = parent.of) };
    let except_itself = if layout.definition.two_tables {
        Sql::default()
    } else {
        sql!(" AND NOT {id} {equals} {given}", id = id.operand(None), equals = id.of.equals(), given)
    };
    let fence = if is_fenced { sql!(" OFFSET 0") } else { Sql::default() };
    sql!(
        "SELECT {columns} \
         FROM (SELECT {node} AS {given}) given, {table} leaf \
         WHERE {parent} {equals} ANY ({nodes}){except_itself}{fence}",
        columns = select_list(table),
        node = Parameter::new(node.value_type(), None),
        given,
        table,
        parent = parent.operand(None),
        equals = parent.of.equals(),
        nodes,
        except_itself,
        fence
    )
}

/// Every column of a table, with a NULL for each that was dropped, so that the others keep their numbers.
fn select_list(table: &Table) -> Sql {
    let columns = table.columns();
    let item = |number| match columns.iter().find(|column| column.number == number) {
        Some(column) => sql!("{name}", name = column.name),
        None => sql!("NULL::@int4"),
    };
    Sql::join((1..=table.width()).map(item), ", ")
}

/// Evaluates a call that looks up a node and whose arguments are constant, and notes its value in the plan.
pub fn fold_call(call: Term, arguments: Vec<Term>) -> Option<Term> {
    let has_plain_tree = CachedLayout::of(table_of_call(&arguments)?)?.has_plain_tree();
    let value = call.evaluated_now();
    let fact = Fact::Equals { call, value };
    if has_plain_tree {
        notes::add(&fact);
    } else {
        notes::add_for_every_start(&fact);
    }
    Some(value)
}

/// The leaf table that a call is about. A function such as `sbp_bins_of` takes the name of its layout as the first
/// of two arguments, and `nodes_under` takes its OID as the second of three.
fn table_of_call(arguments: &[Term]) -> Option<Oid> {
    let first = arguments.first()?.constant(false)?;
    let second = arguments.get(1)?.constant(false)?;
    if arguments.len() == 2 && first.of.oid == pg_sys::TEXTOID {
        lookups::only_usable(&first.of.show(first.all.first()?.value()))
    } else {
        Some(Oid::from(second.all.first()?.value().word() as u32))
    }
}
