//! What must be true before a row is moved. None of this reads the user's tables, or waits for a lock on them.

use std::collections::BTreeSet;

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;

use super::open::column;
use super::opened::Layout;
use super::state::bins::{self, Bins, Place};
use crate::pg::objects::{find_tablespace, schema_name, tablespace_name};
use crate::pg::{self, Failure, On, system};
use crate::table::obstacles::{hidden_rows, of_citus};
use crate::table::{Partition, Table, not_ready, problem};

/// What keeps a layout's definition or its state from being read.
pub fn of_definition(layout: &Layout) -> Vec<Failure> {
    let definition = &layout.definition;
    let weight = definition.weight_col.as_deref().filter(|&name| name != "*");
    let others = [(&layout.table, weight), (&layout.tree, definition.column("cost_col"))];
    let mut problems: Vec<_> =
        others.into_iter().filter_map(|(table, name)| column(table, name?).err()).collect();
    problems.extend(pg::attempt(|| definition.settings()).err());
    problems.extend(of_schemas(layout));
    problems
}

/// What keeps rows from being moved, once [`of_definition`] has found nothing.
pub fn of_moves(layout: &Layout, bins: &Bins, partitions: &[Partition]) -> Vec<Failure> {
    let tables: Vec<_> = partitions.iter().map(|partition| &partition.table).collect();
    [of_partitions(layout, &tables), of_privileges(layout, bins), side_effects(layout, &tables)].concat()
}

fn of_partitions(layout: &Layout, partitions: &[&Table]) -> Vec<Failure> {
    let (mut problems, role) = (Vec::from_iter(of_citus(&layout.table)), layout.owner);
    for partition in partitions {
        if partition.is_partitioned() {
            let message = format!("partition {partition} is partitioned itself");
            problems.push(problem(ERRCODE_WRONG_OBJECT_TYPE, message, "Give each bin one plain partition."));
        }
        if !role.inherits(partition.owner) {
            let message = format!("partition {partition} is not owned by role {role}");
            problems.push(problem(
                ERRCODE_INSUFFICIENT_PRIVILEGE,
                message,
                format!("ALTER TABLE {partition} OWNER TO {role}."),
            ));
        }
    }
    problems
}

fn lacks(layout: &Layout, privilege: &str, object: &str) -> Failure {
    let (role, table) = (layout.owner, &layout.table);
    let message = format!("role {role}, which owns {table}, lacks {privilege} on {object}");
    problem(
        ERRCODE_INSUFFICIENT_PRIVILEGE,
        message,
        format!("Runs act as that role: GRANT {privilege} ON {object} TO {role}."),
    )
}

/// Without these, not even the layout's state can be read.
fn of_schemas(layout: &Layout) -> Vec<Failure> {
    let state = layout.state_tables().into_iter().filter_map(Table::find).map(|table| table.schema);
    let schemas: BTreeSet<_> =
        state.chain([layout.tree.schema, layout.table.schema]).map(Oid::to_u32).collect();
    let closed =
        schemas.into_iter().map(Oid::from).filter(|&schema| !layout.owner.may("USAGE", On::Schema(schema)));
    closed.map(|schema| lacks(layout, "USAGE", &format!("SCHEMA {}", schema_name(schema).quoted()))).collect()
}

/// What the owner may not do or see, and places that bins cannot go.
fn of_privileges(layout: &Layout, bins: &Bins) -> Vec<Failure> {
    let (Layout { table, tree, .. }, role, mut problems) = (layout, layout.owner, Vec::new());
    let mut need = |privilege: &str, on: On, object: &dyn Fn() -> String| {
        if !role.may(privilege, on) {
            problems.push(lacks(layout, privilege, &object()));
        }
    };
    let of_tree = ["id_col", "parent_col", "path_col", "cost_col"]
        .map(|option| tree.column(layout.definition.column(option)?));
    of_tree
        .iter()
        .flatten()
        .for_each(|column| need("SELECT", On::Column(tree.oid, column.number), &|| tree.to_string()));
    ["SELECT", "UPDATE"]
        .into_iter()
        .for_each(|privilege| need(privilege, On::Table(table.oid), &|| table.to_string()));
    if table.is_partitioned() {
        need("CREATE", On::Schema(table.schema), &|| {
            format!("SCHEMA {}", schema_name(table.schema).quoted())
        });
    }
    let mut wanted = layout.definition.settings().tablespaces();
    wanted.extend(bins.values().filter_map(|bin| bin.next.as_ref().and_then(Place::tablespace)).cloned());
    wanted.sort();
    wanted.dedup();
    for name in wanted.iter().filter(|&name| *name != tablespace_name(Oid::INVALID)) {
        find_tablespace(name)
            .inspect(|&oid| need("CREATE", On::Tablespace(oid), &|| format!("TABLESPACE {}", name.quoted())));
    }
    for name in wanted.iter().filter(|name| find_tablespace(name).is_none()) {
        let hint = "Create it, or name another with sbp_alter_layout or sbp_set_bin.";
        problems.push(problem(
            ERRCODE_UNDEFINED_OBJECT,
            format!("tablespace \"{name}\" does not exist"),
            hint,
        ));
    }
    problems.dedup();
    problems.extend(hidden_rows(table, role));
    problems.extend(hidden_rows(tree, role).filter(|_| tree.oid != table.oid));
    let has_places = !wanted.is_empty() || !bins::servers(layout, bins, &[]).is_empty();
    if has_places && !table.is_partitioned() {
        let message = format!("{table} is not partitioned, so its bins cannot live apart");
        problems.push(problem(ERRCODE_WRONG_OBJECT_TYPE, message, "Convert it with sbp_convert_table."));
    }
    problems
}

/// What a move out of these partitions would do besides moving a row.
pub fn side_effects(layout: &Layout, partitions: &[&Table]) -> Vec<Failure> {
    let table = &layout.table;
    // To a partition's own foreign keys a move is a DELETE. To the table's it is an UPDATE of the bin,
    // which is safe only if it cascades, and into another table.
    let mut keys = table.referencing_keys();
    keys.retain(|key| {
        key.referenced_columns.contains(&layout.bin.number)
            && (!key.cascades_updates || key.table == table.oid)
    });
    keys.extend(partitions.iter().flat_map(|partition| partition.referencing_keys()));
    let keys = keys.iter().map(|key| {
        let message = format!(
            "a move would break or cascade through foreign key \"{}\" of {}",
            key.name,
            pg::relation_name(key.table)
        );
        let hint = format!("Drop it, or have it reference {table} itself with ON UPDATE CASCADE.");
        problem(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, message, hint)
    });
    let rules = system::RULES.all(&[table.oid], |rule| {
        let applies = rule.letter(c"ev_type") == b'2' && b"OA".contains(&rule.letter(c"ev_enabled"));
        let message = || format!("rule \"{}\" would rewrite the moves of {table}", rule.name(c"rulename"));
        applies.then(|| not_ready(message(), "Drop or disable the rule."))
    });
    keys.chain(rules.into_iter().flatten()).collect()
}
