//! What must be true before a row is moved. None of this reads the user's tables, or waits for a lock on them.

use std::collections::BTreeSet;

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Oid};

use super::state::bins::{Bins, Place};
use super::{Attribute, Layout, Part, Record, Table, not_ready, problem, shards};
use crate::pg::objects::{find_relation, find_tablespace, schema_name, tablespace_name};
use crate::pg::{self, Failure, Name, On, Role, sql, system};

/// The layout, or everything that keeps it from running. Each group takes for granted that the one before
/// found nothing.
pub fn find(record: &Record) -> Result<Layout, Vec<Failure>> {
    let layout = record.try_open()?;
    let definition = &layout.definition;
    let weight = definition.weight_col.as_deref().filter(|&name| name != "*");
    let others = [(&layout.table, weight), (&layout.tree, definition.column("cost_col"))];
    let mut problems: Vec<_> =
        others.into_iter().filter_map(|(table, name)| column(table, name?).err()).collect();
    problems.extend(pg::attempt(|| definition.settings()).err());
    problems.extend(of_schemas(&layout));
    if problems.is_empty() {
        let (bins, partitions) = (layout.bins(), layout.table.partitions());
        let parts: Vec<_> = partitions.iter().map(|partition| &partition.table).collect();
        problems.extend(of_partitions(&layout, &parts));
        problems.extend(of_privileges(&layout, &bins));
        problems.extend(side_effects(&layout, &parts));
        problems.extend(shards::obstacles(&layout, &bins, &partitions));
    }
    if problems.is_empty() { Ok(layout) } else { Err(problems) }
}

/// The leaf table and the tree.
pub fn tables(record: &Record) -> Result<(Table, Table), Vec<Failure>> {
    let estranged = |other: Table| {
        let message = format!("{other} is not owned by role {}, which owns the layout", record.owner);
        let tables: Vec<_> = record.estranged().chain(record.state_tables()).map(pg::relation_name).collect();
        problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, format!("Give one owner to {}.", tables.join(", ")))
    };
    let problems: Vec<_> = record.estranged().filter_map(Table::find).map(estranged).collect();
    let dropped = |part| {
        problem(
            ERRCODE_UNDEFINED_TABLE,
            format!("its {part} was dropped"),
            "Drop the layout with sbp_drop_layout.",
        )
    };
    match [Part::LeafTable, Part::Tree].map(|part| record.part(part).and_then(Table::find)) {
        _ if !problems.is_empty() => Err(problems),
        [Some(table), Some(tree)] => Ok((table, tree)),
        [None, _] => Err(vec![dropped("leaf table")]),
        [_, None] => Err(vec![dropped("tree")]),
    }
}

pub fn column(table: &Table, name: &str) -> Result<Attribute, Failure> {
    table.column(name).ok_or_else(|| {
        let hint = "Put the column back, give its new name to sbp_alter_layout, or drop the layout and create \
            it again.";
        problem(ERRCODE_UNDEFINED_COLUMN, format!("column \"{name}\" of {table} does not exist"), hint)
    })
}

/// Why these cannot be the tables of a layout, whatever their columns.
pub fn of_kinds(table: &Table, tree: &Table) -> Vec<Failure> {
    let mut problems = Vec::new();
    if !b"rp".contains(&table.kind) || table.is_partition {
        let hint = "A layout needs a plain table, or one partitioned by list on its bin column.";
        problems.push(problem(
            ERRCODE_WRONG_OBJECT_TYPE,
            format!("{table} is not a table in its own right"),
            hint,
        ));
    }
    let temporary = [table, tree].into_iter().find(|table| table.persistence == b't');
    problems.extend(temporary.map(|it| {
        problem(ERRCODE_WRONG_OBJECT_TYPE, format!("{it} is temporary"), "Use a permanent table.")
    }));
    problems
}

/// Citus keeps a table's rows on its workers, and places them itself.
pub fn of_citus(table: &Table) -> Option<Failure> {
    find_relation(pg_sys::PG_CATALOG_NAMESPACE.into(), &Name::new("pg_dist_partition"))?;
    let listed = sql!(
        "SELECT FROM @pg_dist_partition WHERE logicalrelid::@oid @= {oid}::@oid",
        oid = table.oid.to_u32()
    );
    let hint = "Choose its distribution column with sbp_partition or sbp_bin_map instead. See Citus in \
        docs/recipes.md.";
    (listed.run() > 0)
        .then(|| problem(ERRCODE_FEATURE_NOT_SUPPORTED, format!("{table} is a Citus table"), hint))
}

pub fn of_shape(layout: &Layout) -> Vec<Failure> {
    let Layout { table, tree, bin, node_id, .. } = layout;
    let mut problems = of_kinds(table, tree);
    if table.is_partitioned() && pg::list_key(table.oid) != Some(bin.number) {
        let message = format!("{table} is not partitioned by list on column \"{}\" alone", bin.name);
        let hint = "Use a plain table, convert one with sbp_convert_table, or set option bin_col.";
        problems.push(problem(ERRCODE_WRONG_OBJECT_TYPE, message, hint));
    }
    let is_weight = layout.definition.weight_col.as_ref() == Some(&bin.name.text);
    if !Layout::holds_bins(bin) || is_weight || [layout.id.number, layout.parent.number].contains(&bin.number)
    {
        let hint = "Set option bin_col to an ordinary integer column that has no other use.";
        problems.push(
            Failure::invalid(format!("column \"{}\" of {table} cannot hold bins", bin.name)).hint(hint),
        );
    }
    // Routes match parents by hash, and moves pass keys in arrays.
    let parents = layout.node_parent.iter().map(|column| (tree, column, true));
    for (table, column, is_parent) in
        parents.chain([(tree, node_id, false), (table, &layout.parent, true), (table, &layout.id, false)])
    {
        if !column.of.is_scalar()
            || !column.of.is_deterministic()
            || (is_parent && !layout.names_node(column.of))
        {
            let message = format!(
                "layouts cannot match column \"{}\" of {table}, of type {}, with the keys",
                column.name,
                column.of.name()
            );
            let hint = "Give keys and parents the same type, not an array, range or composite, with a \
                deterministic collation.";
            let found = problem(ERRCODE_DATATYPE_MISMATCH, message, hint);
            problems.extend((!problems.contains(&found)).then_some(found));
        }
    }
    for column in [&layout.id, &layout.parent].into_iter().filter(|column| column.is_virtual) {
        let message =
            format!("column \"{}\" of {} is virtual, so no trigger can follow it", column.name, layout.table);
        problems.push(problem(ERRCODE_FEATURE_NOT_SUPPORTED, message, "Make it a STORED column."));
    }
    problems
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
    let has_places = !wanted.is_empty() || !shards::servers(layout, bins, &[]).is_empty();
    if has_places && !table.is_partitioned() {
        let message = format!("{table} is not partitioned, so its bins cannot live apart");
        problems.push(problem(ERRCODE_WRONG_OBJECT_TYPE, message, "Convert it with sbp_convert_table."));
    }
    problems
}

pub fn hidden_rows(table: &Table, role: Role) -> Option<Failure> {
    let applies = table.has_row_security && (table.forces_row_security || !role.inherits(table.owner));
    (applies && !role.bypasses_row_security()).then(|| {
        let hint = "A plan must see every row. Use NO FORCE ROW LEVEL SECURITY, or give the role BYPASSRLS.";
        problem(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("row security hides rows of {table} from role {role}"),
            hint,
        )
    })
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
