//! Opens a [`Record`] to a [`Layout`], or says what is wrong with its tables and columns.

use pgrx::PgSqlErrorCode::*;

use super::opened::Layout;
use super::record::{Part, Record};
use crate::pg::{self, Failure};
use crate::table::{Attribute, Table, listed, problem};

impl Record {
    /// Opens the layout, or raises what is wrong with its tables and columns.
    pub fn open(&self) -> Layout {
        self.try_open().unwrap_or_else(|problems| self.cannot_run(problems))
    }

    /// Opens the layout, or returns what is wrong with its tables and columns. It takes no lock.
    pub fn try_open(&self) -> Result<Layout, Vec<Failure>> {
        let (table, tree) = tables(self)?;

        let mut missing = Vec::new();
        let mut find = |table: &Table, name: Option<&str>| match column(table, name.unwrap_or_default()) {
            Ok(found) => Some(found),
            Err(failure) => {
                push_once(&mut missing, failure);
                None
            }
        };
        let option = |name| self.definition.column(name);
        let node_id = find(&tree, option("id_col"));
        let link = find(&tree, option("parent_col").or(option("path_col")));
        let id = find(&table, option("leaf_id_col").or(option("id_col")));
        let parent = find(&table, option("leaf_parent_col").or(option("parent_col")));
        let bin = find(&table, option("bin_col"));
        let [Some(node_id), Some(link), Some(id), Some(parent), Some(bin)] = [node_id, link, id, parent, bin]
        else {
            return Err(missing);
        };

        let node_parent = option("parent_col").is_some().then_some(link);
        let layout = Layout { record: self.clone(), table, tree, node_id, node_parent, id, parent, bin };
        let problems = of_shape(&layout);
        if problems.is_empty() { Ok(layout) } else { Err(problems) }
    }

    /// Raises one error that lists the problems which keep the layout from running.
    pub fn cannot_run(&self, problems: Vec<Failure>) -> ! {
        listed(&format!("{self} cannot run"), &problems).raise()
    }
}

/// A layout's leaf table and its tree, in that order.
pub fn tables(record: &Record) -> Result<(Table, Table), Vec<Failure>> {
    let estranged = record.estranged().filter_map(Table::find);
    let problems: Vec<_> = estranged.map(|table| has_another_owner(record, &table)).collect();
    if !problems.is_empty() {
        return Err(problems);
    }

    let find = |part: Part, what: &str| {
        record.part(part).and_then(Table::find).ok_or_else(|| {
            let hint = "Drop the layout with sbp_drop_layout.";
            vec![problem(ERRCODE_UNDEFINED_TABLE, format!("its {what} was dropped"), hint)]
        })
    };
    Ok((find(Part::LeafTable, "leaf table")?, find(Part::Tree, "tree")?))
}

fn has_another_owner(record: &Record, table: &Table) -> Failure {
    let message = format!("{table} is not owned by role {}, which owns the layout", record.owner);
    let tables: Vec<_> = record.estranged().chain(record.state_tables()).map(pg::relation_name).collect();
    problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, format!("Give one owner to {}.", tables.join(", ")))
}

/// Finds a column that a layout's definition names.
pub fn column(table: &Table, name: &str) -> Result<Attribute, Failure> {
    table.column(name).ok_or_else(|| {
        let hint = "Put the column back, give its new name to sbp_alter_layout, \
            or drop the layout and create it again.";
        problem(ERRCODE_UNDEFINED_COLUMN, format!("column \"{name}\" of {table} does not exist"), hint)
    })
}

/// Why two relations cannot be the leaf table and the tree of a layout, whatever their columns.
pub fn of_kinds(table: &Table, tree: &Table) -> Vec<Failure> {
    let mut problems = Vec::new();
    if !(table.is_plain() || table.is_partitioned()) || table.is_partition {
        let message = format!("{table} is not a table in its own right");
        let hint = "A layout needs a plain table, or one partitioned by list on its bin column.";
        problems.push(problem(ERRCODE_WRONG_OBJECT_TYPE, message, hint));
    }
    if let Some(temporary) = [table, tree].into_iter().find(|table| table.is_temporary()) {
        let message = format!("{temporary} is temporary");
        problems.push(problem(ERRCODE_WRONG_OBJECT_TYPE, message, "Use a permanent table."));
    }
    problems
}

/// Why tables and columns that exist cannot serve a layout.
fn of_shape(layout: &Layout) -> Vec<Failure> {
    let mut problems = of_kinds(&layout.table, &layout.tree);
    problems.extend(of_bin_column(layout));
    problems.extend(of_key_types(layout));
    for column in [&layout.id, &layout.parent] {
        if column.is_virtual {
            let message = format!(
                "column \"{}\" of {} is virtual, so no trigger can follow it",
                column.name, layout.table
            );
            problems.push(problem(ERRCODE_FEATURE_NOT_SUPPORTED, message, "Make it a STORED column."));
        }
    }
    problems
}

fn of_bin_column(layout: &Layout) -> Vec<Failure> {
    let Layout { table, bin, .. } = layout;
    let mut problems = Vec::new();
    if table.is_partitioned() && pg::list_key(table.oid) != Some(bin.number) {
        let message = format!("{table} is not partitioned by list on column \"{}\" alone", bin.name);
        let hint = "Use a plain table, convert one with sbp_convert_table, or set option bin_col.";
        problems.push(problem(ERRCODE_WRONG_OBJECT_TYPE, message, hint));
    }

    let is_weight = layout.definition.weight_col.as_ref() == Some(&bin.name.text);
    let is_key_or_parent = [layout.id.number, layout.parent.number].contains(&bin.number);
    if !bin.holds_bins() || is_weight || is_key_or_parent {
        let message = format!("column \"{}\" of {table} cannot hold bins", bin.name);
        let hint = "Set option bin_col to an ordinary integer column that has no other use.";
        problems.push(Failure::invalid(message).hint(hint));
    }
    problems
}

/// The key and parent columns whose types will not do: routes match parents by hash, and moves pass keys in arrays.
fn of_key_types(layout: &Layout) -> Vec<Failure> {
    let Layout { table, tree, node_id, id, parent, .. } = layout;
    let can_be_key = |column: &Attribute| column.of.is_scalar() && column.of.is_deterministic();
    let can_be_parent = |column: &Attribute| can_be_key(column) && layout.names_node(column.of);

    // In a layout of one table, each column comes up twice.
    let mut problems = Vec::new();
    if let Some(node_parent) = &layout.node_parent
        && !can_be_parent(node_parent)
    {
        push_once(&mut problems, type_mismatch(tree, node_parent));
    }
    if !can_be_key(node_id) {
        push_once(&mut problems, type_mismatch(tree, node_id));
    }
    if !can_be_parent(parent) {
        push_once(&mut problems, type_mismatch(table, parent));
    }
    if !can_be_key(id) {
        push_once(&mut problems, type_mismatch(table, id));
    }
    problems
}

fn type_mismatch(table: &Table, column: &Attribute) -> Failure {
    let message = format!(
        "layouts cannot match column \"{}\" of {table}, of type {}, with the keys",
        column.name,
        column.of.name()
    );
    let hint = "Give keys and parents the same type, not an array, range or composite, \
        with a deterministic collation.";
    problem(ERRCODE_DATATYPE_MISMATCH, message, hint)
}

fn push_once(problems: &mut Vec<Failure>, failure: Failure) {
    if !problems.contains(&failure) {
        problems.push(failure);
    }
}
