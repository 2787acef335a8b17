//! What must be true before a row is moved. None of this reads the user's tables, or waits for a lock on them.

use std::collections::BTreeSet;

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;

use super::open::column;
use super::opened::Layout;
use super::state::bins::{self, Bins};
use crate::pg::objects::{find_tablespace, schema_name, tablespace_name};
use crate::pg::{self, Failure, Name, On, WriteEvent};
use crate::table::catalog::rules;
use crate::table::obstacles::{hidden_rows, of_citus};
use crate::table::{Partition, Table, not_ready, problem};

/// What keeps a layout's definition or its state from being read.
pub fn of_definition(layout: &Layout) -> Vec<Failure> {
    let definition = &layout.definition;
    let mut problems = Vec::new();
    if let Some(weight) = definition.weight_col.as_deref()
        && weight != "*"
        && let Err(missing) = column(&layout.table, weight)
    {
        problems.push(missing);
    }
    if let Some(cost) = definition.column("cost_col")
        && let Err(missing) = column(&layout.tree, cost)
    {
        problems.push(missing);
    }
    if let Err(bad_option) = pg::attempt(|| definition.settings()) {
        problems.push(bad_option);
    }
    problems.extend(of_schemas(layout));
    problems
}

/// What keeps rows from being moved, once [`of_definition`] has found nothing.
pub fn of_moves(layout: &Layout, bins: &Bins, partitions: &[Partition]) -> Vec<Failure> {
    let tables: Vec<_> = partitions.iter().map(|partition| &partition.table).collect();
    let mut problems = Vec::from_iter(of_citus(&layout.table));
    problems.extend(of_partitions(layout, &tables));
    problems.extend(of_privileges_and_places(layout, bins));
    problems.extend(side_effects(layout, &tables));
    problems
}

/// The schemas that the owner may not use. Without those, not even the layout's state can be read.
fn of_schemas(layout: &Layout) -> Vec<Failure> {
    let mut schemas = BTreeSet::from([layout.tree.schema.to_u32(), layout.table.schema.to_u32()]);
    for table in layout.state_tables().into_iter().filter_map(Table::find) {
        schemas.insert(table.schema.to_u32());
    }

    let mut problems = Vec::new();
    for schema in schemas.into_iter().map(Oid::from) {
        if !layout.owner.may("USAGE", On::Schema(schema)) {
            problems.push(lacks(layout, "USAGE", &format!("SCHEMA {}", schema_name(schema).quoted())));
        }
    }
    problems
}

fn of_partitions(layout: &Layout, partitions: &[&Table]) -> Vec<Failure> {
    let role = layout.owner;
    let mut problems = Vec::new();
    for partition in partitions {
        if partition.is_partitioned() {
            let message = format!("partition {partition} is partitioned itself");
            problems.push(problem(ERRCODE_WRONG_OBJECT_TYPE, message, "Give each bin one plain partition."));
        }
        if !role.inherits(partition.owner) {
            let message = format!("partition {partition} is not owned by role {role}");
            let hint = format!("ALTER TABLE {partition} OWNER TO {role}.");
            problems.push(problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, hint));
        }
    }
    problems
}

/// What the owner may not do or see, and places that bins cannot go.
fn of_privileges_and_places(layout: &Layout, bins: &Bins) -> Vec<Failure> {
    let Layout { table, tree, .. } = layout;
    let mut problems = of_table_privileges(layout);
    let tablespaces = wanted_tablespaces(layout, bins);
    problems.extend(of_tablespaces(layout, &tablespaces));
    // Each column of the tree that may not be read gives the same problem.
    problems.dedup();

    if let Some(hidden) = hidden_rows(table, layout.owner) {
        problems.push(hidden);
    }
    if tree.oid != table.oid
        && let Some(hidden) = hidden_rows(tree, layout.owner)
    {
        problems.push(hidden);
    }

    let has_places = !tablespaces.is_empty() || !bins::servers(layout, bins, &[]).is_empty();
    if has_places && !table.is_partitioned() {
        let message = format!("{table} is not partitioned, so its bins cannot live apart");
        problems.push(problem(ERRCODE_WRONG_OBJECT_TYPE, message, "Convert it with sbp_convert_table."));
    }
    problems
}

/// The privileges that the owner lacks to read the tree, to move rows, and to make partitions.
fn of_table_privileges(layout: &Layout) -> Vec<Failure> {
    let Layout { table, tree, .. } = layout;
    let owner = layout.owner;
    let mut problems = Vec::new();
    for option in ["id_col", "parent_col", "path_col", "cost_col"] {
        if let Some(column) = layout.definition.column(option).and_then(|name| tree.column(name))
            && !owner.may("SELECT", On::Column(tree.oid, column.number))
        {
            problems.push(lacks(layout, "SELECT", &tree.to_string()));
        }
    }
    for privilege in ["SELECT", "UPDATE"] {
        if !owner.may(privilege, On::Table(table.oid)) {
            problems.push(lacks(layout, privilege, &table.to_string()));
        }
    }
    if table.is_partitioned() && !owner.may("CREATE", On::Schema(table.schema)) {
        problems.push(lacks(layout, "CREATE", &format!("SCHEMA {}", schema_name(table.schema).quoted())));
    }
    problems
}

/// The tablespaces that the settings name or that some bin is to go to, in order.
fn wanted_tablespaces(layout: &Layout, bins: &Bins) -> Vec<Name> {
    let mut wanted = layout.definition.settings().tablespaces();
    wanted.extend(bins.values().filter_map(|bin| bin.next.as_ref()?.tablespace().cloned()));
    wanted.sort();
    wanted.dedup();
    wanted
}

/// The tablespaces that the owner may not create in, and then those that do not exist.
fn of_tablespaces(layout: &Layout, tablespaces: &[Name]) -> Vec<Failure> {
    let mut problems = Vec::new();
    for name in tablespaces {
        // The database's default tablespace takes no privilege.
        if *name != tablespace_name(Oid::INVALID)
            && let Some(tablespace) = find_tablespace(name)
            && !layout.owner.may("CREATE", On::Tablespace(tablespace))
        {
            problems.push(lacks(layout, "CREATE", &format!("TABLESPACE {}", name.quoted())));
        }
    }
    for name in tablespaces {
        if find_tablespace(name).is_none() {
            let message = format!("tablespace \"{name}\" does not exist");
            let hint = "Create it, or name another with sbp_alter_layout or sbp_set_bin.";
            problems.push(problem(ERRCODE_UNDEFINED_OBJECT, message, hint));
        }
    }
    problems
}

/// The error for a privilege that the owner lacks. `object` is as GRANT takes it.
fn lacks(layout: &Layout, privilege: &str, object: &str) -> Failure {
    let role = layout.owner;
    let message = format!("role {role}, which owns {}, lacks {privilege} on {object}", layout.table);
    let hint = format!("Runs act as that role: GRANT {privilege} ON {object} TO {role}.");
    problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, hint)
}

/// What a move out of these partitions would do besides moving a row.
pub fn side_effects(layout: &Layout, partitions: &[&Table]) -> Vec<Failure> {
    let table = &layout.table;
    // To a foreign key that references a partition, a move is a DELETE. To one that references the table it is an
    // UPDATE of the bin, which is safe only if it cascades, and into another table.
    let mut keys = table.referencing_keys();
    keys.retain(|key| {
        key.referenced_columns.contains(&layout.bin.number)
            && (!key.cascades_updates || key.table == table.oid)
    });
    keys.extend(partitions.iter().flat_map(|partition| partition.referencing_keys()));

    let mut problems = Vec::new();
    for key in keys {
        let message = format!(
            "a move would break or cascade through foreign key \"{}\" of {}",
            key.name,
            pg::relation_name(key.table)
        );
        let hint = format!("Drop it, or have it reference {table} itself with ON UPDATE CASCADE.");
        problems.push(problem(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, message, hint));
    }
    for rule in rules::enabled_on(table, WriteEvent::Update) {
        let message = format!("rule \"{rule}\" would rewrite the moves of {table}");
        problems.push(not_ready(message, "Drop or disable the rule."));
    }
    problems
}
