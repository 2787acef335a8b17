//! Opens a record, or says what is wrong with its tables and columns.

use pgrx::PgSqlErrorCode::*;

use super::opened::Layout;
use super::record::{Part, Record};
use crate::pg::{self, Failure};
use crate::table::{Attribute, Table, listed, problem};

impl Record {
    /// Takes no lock.
    pub fn try_open(&self) -> Result<Layout, Vec<Failure>> {
        let (table, tree) = tables(self)?;
        let option = |name| self.definition.column(name);
        let names = [
            (&tree, option("id_col")),
            (&tree, option("parent_col").or(option("path_col"))),
            (&table, option("leaf_id_col").or(option("id_col"))),
            (&table, option("leaf_parent_col").or(option("parent_col"))),
            (&table, option("bin_col")),
        ];
        let mut missing = Vec::new();
        let columns = names.map(|(table, name)| {
            let found = column(table, name.unwrap_or_default());
            found.map_err(|gone| missing.extend((!missing.contains(&gone)).then_some(gone))).ok()
        });
        let [Some(node_id), Some(link), Some(id), Some(parent), Some(bin)] = columns else {
            return Err(missing);
        };
        let node_parent = option("parent_col").map(|_| link);
        let layout = Layout { record: self.clone(), table, tree, node_id, node_parent, id, parent, bin };
        let problems = of_shape(&layout);
        if problems.is_empty() { Ok(layout) } else { Err(problems) }
    }

    /// Opens it, or raises what is wrong with its tables and columns.
    pub fn open(&self) -> Layout {
        self.try_open().unwrap_or_else(|problems| self.cannot_run(problems))
    }

    pub fn cannot_run(&self, problems: Vec<Failure>) -> ! {
        listed(&format!("{self} cannot run"), &problems).raise()
    }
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

pub fn of_shape(layout: &Layout) -> Vec<Failure> {
    let Layout { table, tree, bin, node_id, .. } = layout;
    let mut problems = of_kinds(table, tree);
    if table.is_partitioned() && pg::list_key(table.oid) != Some(bin.number) {
        let message = format!("{table} is not partitioned by list on column \"{}\" alone", bin.name);
        let hint = "Use a plain table, convert one with sbp_convert_table, or set option bin_col.";
        problems.push(problem(ERRCODE_WRONG_OBJECT_TYPE, message, hint));
    }
    let is_weight = layout.definition.weight_col.as_ref() == Some(&bin.name.text);
    if !bin.holds_bins() || is_weight || [layout.id.number, layout.parent.number].contains(&bin.number) {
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
