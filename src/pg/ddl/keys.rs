//! Finds and changes the unique keys and the foreign keys that a command is to add or drop.

use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, AlterTableType, ConstrType, Node, NodeTag, Oid};

use super::command::Command;
use super::copy::index::add_key_column;
use crate::pg::runtime::boundary::guard;
use crate::pg::values::name::{Name, name_at};
use crate::pg::values::nodes::{cast, items, list_of, range_var, relation_named, string};
use crate::pg::values::walk::{self, Step};

// pgrx has no bindings for these.
unsafe extern "C-unwind" {
    fn ConstraintNameExists(name: *const c_char, schema: Oid) -> bool;
    fn FigureIndexColname(expression: *mut Node) -> *mut c_char;
}

/// A foreign key that a command is to make.
pub struct Reference<'a> {
    constraint: &'a mut pg_sys::Constraint,
}

/// A constraint that a command is to add.
struct AddedConstraint<'a> {
    constraint: &'a mut pg_sys::Constraint,
    /// The column whose definition the constraint is written in, if any.
    column: Option<Name>,
}

impl Command {
    fn added_constraints(&mut self) -> Vec<AddedConstraint<'_>> {
        let create = self.node::<pg_sys::CreateStmt>(NodeTag::T_CreateStmt);
        let created = create.map_or(null_mut(), |create| create.tableElts);
        let added = self
            .subcommands(AlterTableType::AT_AddColumn)
            .chain(self.subcommands(AlterTableType::AT_AddConstraint))
            .map(|subcommand| subcommand.def);

        let mut all = Vec::new();
        // SAFETY: each node is cast to the type that its tag names.
        unsafe {
            for element in items::<Node>(created).chain(added) {
                if let Some(constraint) = cast(element, NodeTag::T_Constraint) {
                    all.push(AddedConstraint { constraint, column: None });
                } else if let Some(column) = cast::<pg_sys::ColumnDef>(element, NodeTag::T_ColumnDef) {
                    for constraint in items::<pg_sys::Constraint>(column.constraints) {
                        all.push(AddedConstraint {
                            constraint: &mut *constraint,
                            column: name_at(column.colname),
                        });
                    }
                }
            }
        }
        all
    }

    /// The foreign keys that the command adds, but for any that may reference the table that it creates.
    pub fn references(&mut self) -> Vec<Reference<'_>> {
        let create = self.node::<pg_sys::CreateStmt>(NodeTag::T_CreateStmt);
        // SAFETY: the table that is created is named by a RangeVar.
        let created = create.and_then(|create| unsafe { name_at((*create.relation).relname) });

        let mut references = Vec::new();
        for AddedConstraint { constraint, .. } in self.added_constraints() {
            if constraint.contype != ConstrType::CONSTR_FOREIGN {
                continue;
            }
            let target = constraint.pktable;
            // SAFETY: the target of a foreign key is named by a RangeVar.
            let may_be_created =
                unsafe { (*target).schemaname.is_null() && name_at((*target).relname) == created };
            if !may_be_created {
                references.push(Reference { constraint });
            }
        }
        references
    }

    /// Adds `column` as the last column of each unique key that the command makes on `table` and that lacks it.
    /// Returns the names of those keys. A key that was given no name gets the one that it would have had.
    pub fn widen_keys(&mut self, table: Oid, column: &Name) -> Vec<Name> {
        let mut widened = Vec::new();
        // SAFETY: each list is of the nodes that the grammar puts there, and each name is a C string or null.
        unsafe {
            let drops = self.subcommands(AlterTableType::AT_DropConstraint);
            let freed_names: Vec<_> = drops.map(|drop| name_at(drop.name)).collect();

            if let Some(index) = self.node::<pg_sys::IndexStmt>(NodeTag::T_IndexStmt)
                && index.unique
            {
                let elements =
                    items::<pg_sys::IndexElem>(index.indexParams).chain(items(index.indexIncludingParams));
                let columns: Vec<_> = elements.map(|element| name_of_element(element)).collect();
                if add_key_column(index, column) {
                    if index.idxname.is_null() {
                        index.idxname = choose_index_name(table, &columns, c"idx", &freed_names, &[]);
                    }
                    if let Some(name) = name_at(index.idxname) {
                        widened.push(name);
                    }
                }
            }

            for AddedConstraint { constraint: key, column: own_column } in self.added_constraints() {
                let label = match key.contype {
                    ConstrType::CONSTR_PRIMARY => c"pkey",
                    ConstrType::CONSTR_UNIQUE => c"key",
                    _ => continue,
                };
                let columns = match own_column {
                    Some(own_column) => vec![own_column],
                    None => names(key.keys),
                };
                let uses_existing_index = !key.indexname.is_null();
                if uses_existing_index || columns.contains(column) {
                    continue;
                }

                if key.conname.is_null() {
                    let named_for = [columns.clone(), names(key.including)].concat();
                    key.conname = choose_index_name(table, &named_for, label, &freed_names, &widened);
                }
                if let Some(name) = name_at(key.conname) {
                    widened.push(name);
                }
                let all_columns = columns.iter().chain([column]);
                key.keys = list_of(all_columns.map(|name| pg_sys::makeString(string(&name.bytes))));
            }
        }
        widened
    }

    /// The columns that the key and the predicate of a CREATE UNIQUE INDEX name. `None` for any other command, and for one
    /// that says CONCURRENTLY.
    pub fn unique_index_columns(&self) -> Option<Vec<Name>> {
        let index = self
            .node::<pg_sys::IndexStmt>(NodeTag::T_IndexStmt)
            .filter(|index| index.unique && !index.concurrent)?;
        let mut columns = Vec::new();
        // SAFETY: the key is a list of IndexElem, whose expressions are as raw as the predicate. The last field of a
        // ColumnRef is a string or a star.
        unsafe {
            let mut trees = vec![index.whereClause];
            for element in items::<pg_sys::IndexElem>(index.indexParams) {
                columns.extend(name_at((*element).name));
                trees.push((*element).expr);
            }
            walk::raw_expression(list_of(trees).cast(), |node| {
                if let Some(reference) = cast::<pg_sys::ColumnRef>(node, NodeTag::T_ColumnRef)
                    && let Some(name) = items(reference.fields)
                        .last()
                        .and_then(|field| cast::<pg_sys::String>(field, NodeTag::T_String))
                {
                    columns.extend(name_at(name.sval));
                }
                Step::Descend
            });
        }
        Some(columns)
    }

    /// The name that a CREATE INDEX gives its index, if it gives one.
    pub fn index_name(&self) -> Option<Name> {
        // SAFETY: the name is a C string, or null.
        unsafe { name_at(self.node::<pg_sys::IndexStmt>(NodeTag::T_IndexStmt)?.idxname) }
    }

    /// Has each DROP CONSTRAINT of the command say IF EXISTS.
    pub fn drop_constraints_if_exist(&mut self) {
        for drop in self.subcommands(AlterTableType::AT_DropConstraint) {
            drop.missing_ok = true;
        }
    }

    /// Has the command drop other constraints than those that it names. `instead` is given each name, and whether the
    /// command says IF EXISTS. It returns the constraint to drop in its place, or `None` to leave the name as it is.
    pub fn drop_constraints(&mut self, instead: impl Fn(&Name, bool) -> Option<Name>) {
        for drop in self.subcommands(AlterTableType::AT_DropConstraint) {
            // SAFETY: the constraint's name is a C string.
            let Some(name) = (unsafe { name_at(drop.name) }) else { continue };
            if let Some(other) = instead(&name, drop.missing_ok) {
                drop.name = string(&other.bytes);
            }
        }
    }
}

/// What a column or an expression of an index adds to the index's name.
///
/// # Safety
/// The element is one that the parser has made.
unsafe fn name_of_element(element: *mut pg_sys::IndexElem) -> Name {
    unsafe {
        let figured = || name_at(guard(|| FigureIndexColname((*element).expr)));
        name_at((*element).name).or_else(figured).unwrap_or(Name::new("expr"))
    }
}

/// The name that the server would give an index on these columns. A name in `freed_names` counts as unused, since
/// the same command drops the constraint that has it. One in `chosen` counts as used.
fn choose_index_name(
    table: Oid,
    columns: &[Name],
    label: &CStr,
    freed_names: &[Option<Name>],
    chosen: &[Name],
) -> *mut c_char {
    // A name that repeats is numbered.
    let mut parts = Vec::<Name>::new();
    for column in columns {
        let numbered = (1..).map(|number| column.ending_in(&format!("{number}")));
        parts.extend(std::iter::once(column.clone()).chain(numbered).find(|part| !parts.contains(part)));
    }
    let column_part = if label == c"pkey" {
        null_mut()
    } else {
        string(&parts.iter().map(Name::as_bytes).collect::<Vec<_>>().join(&b'_'))
    };

    // SAFETY: the name is chosen as in the server's ChooseRelationName.
    unsafe {
        let table_name = pg_sys::get_rel_name(table);
        let schema = pg_sys::get_rel_namespace(table);
        let is_free = |&name: &*mut c_char| {
            let is_unused = pg_sys::get_relname_relid(name, schema) == Oid::INVALID
                && !guard(|| ConstraintNameExists(name, schema));
            (is_unused || freed_names.contains(&name_at(name)))
                && !name_at(name).is_some_and(|name| chosen.contains(&name))
        };
        let numbers = std::iter::once(String::new()).chain((1..).map(|number: u32| number.to_string()));
        let labels = numbers.map(|number| string(&[label.to_bytes(), number.as_bytes()].concat()));
        labels
            .map(|label| pg_sys::makeObjectName(table_name, column_part, label))
            .find(is_free)
            .expect("the numbers do not end")
    }
}

/// # Safety
/// The list is of String nodes, or is null.
unsafe fn names(list: *mut pg_sys::List) -> Vec<Name> {
    unsafe { items::<pg_sys::String>(list).filter_map(|name| name_at((*name).sval)).collect() }
}

impl Reference<'_> {
    /// The table that the foreign key references, if it exists.
    pub fn target(&self) -> Option<Oid> {
        // SAFETY: the target is named by a RangeVar.
        unsafe { relation_named(self.constraint.pktable) }
    }

    /// The columns that the foreign key references. An empty list stands for the target's primary key.
    pub fn columns(&self) -> Vec<Name> {
        // SAFETY: the list is of names.
        unsafe { names(self.constraint.pk_attrs) }
    }

    /// How many columns the foreign key has.
    pub fn width(&self) -> usize {
        // SAFETY: the list is of names.
        let columns = unsafe { names(self.constraint.fk_attrs) };
        // The list is empty for a key that is written in the definition of its column.
        columns.len().max(1)
    }

    /// Has the foreign key reference another table.
    pub fn point_at(&mut self, table: Oid) {
        self.constraint.pktable = range_var(table);
    }

    /// Has the command check no existing row. This is for a key that is known to hold, or that is NOT VALID.
    pub fn skip_validation(&mut self) {
        self.constraint.skip_validation = true;
    }
}
