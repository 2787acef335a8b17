//! Decides which column plays which part.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Oid};

use super::Options;
use super::relation::Relation;
use crate::pg::{Column, Failure, Kind, Type};

pub enum Weigh {
    /// Every leaf weighs 1.
    Equally,
    Column(Column),
    /// By the stored size of these columns.
    Size(Vec<Column>),
}

/// A table, and what to read from it.
pub struct Source {
    pub name: String,
    pub sql: Vec<u8>,
    pub id: Column,
    pub parent: Column,
    /// The types that `id` and `parent` are compared as.
    pub id_type: Type,
    pub parent_type: Type,
    pub weigh: Weigh,
    pub bin: Option<Column>,
    pub cost: Option<Column>,
    pub label: Option<Column>,
}

/// The tree's source, and the leaf table's if there is one.
pub fn detect(
    tree: Oid,
    leaves: Option<Oid>,
    weight_col: Option<&str>,
    options: &Options,
    reads_bins: bool,
) -> (Source, Option<Source>) {
    let tree = Detector { table: &Relation::open(tree), options };
    let (node_id, node_parent) = tree.tree_columns();
    let mut node_type = common_type(tree.table, node_parent, node_id, key_type(tree.table, node_id));
    let Some(leaves) = leaves else {
        return (
            tree.as_tree(tree.source(node_id, node_parent, [node_type; 2], weight_col, reads_bins)),
            None,
        );
    };
    let leaves = Detector { table: &Relation::open(leaves), options };
    let (leaf_id, leaf_parent) = (leaves.id("leaf_id_col", None), leaves.leaf_parent(tree.table, node_id));
    node_type = common_type(leaves.table, leaf_parent, node_id, node_type);
    let leaf_types = [key_type(leaves.table, leaf_id), node_type];
    (
        tree.as_tree(tree.source(node_id, node_parent, [node_type; 2], None, false)),
        Some(leaves.source(leaf_id, leaf_parent, leaf_types, weight_col, reads_bins)),
    )
}

struct Detector<'a> {
    table: &'a Relation,
    options: &'a Options,
}

impl<'a> Detector<'a> {
    fn given(&self, option: &str) -> Option<&'a Column> {
        self.options.column(option).map(|name| self.table.require(name, &format!("option {option}")))
    }

    /// The first of the usual names that the table has.
    fn usual(&self, option: &str, names: &[&str]) -> &'a Column {
        let argument = format!("option {option}");
        names.iter().find_map(|name| self.table.find(name, &argument)).unwrap_or_else(|| {
            let message =
                format!("could not tell which column of relation \"{}\" is its {option}", self.table.name);
            self.table.lacks(message, &argument)
        })
    }

    fn bin_name(&self) -> &str {
        self.options.bin_col.as_deref().unwrap_or("bin_id")
    }

    fn bin(&self) -> Option<&'a Column> {
        self.table.find(self.bin_name(), "option bin_col")
    }

    fn id(&self, option: &str, referenced: Option<&'a Column>) -> &'a Column {
        let by_key = || {
            let key = self.table.primary_key.iter().filter_map(|&number| self.table.numbered(number));
            let key: Vec<_> = key.filter(|&column| Some(column) != self.bin()).collect();
            (key.len() == 1).then(|| key[0])
        };
        self.given(option).or(referenced).or_else(by_key).unwrap_or_else(|| self.usual(option, &["id"]))
    }

    /// The one column with a foreign key to `target`; to `id`, where some have.
    fn referencing(&self, target: &Relation, id: Option<&Column>, option: &str) -> Option<&'a Column> {
        let to = |id: Option<&Column>| {
            let keys = self.table.references.iter().filter(|key| key.target == target.oid);
            let keys = keys.filter(|key| id.is_none_or(|id| id.number == key.target_column));
            self.table.only(
                keys.filter_map(|key| self.table.numbered(key.column)).collect(),
                &format!("option {option}"),
            )
        };
        to(id).or_else(|| to(None))
    }

    /// The column of `target` that `column` has a foreign key to.
    fn referenced<'t>(&self, column: &Column, target: &'t Relation) -> Option<&'t Column> {
        let key = self
            .table
            .references
            .iter()
            .find(|key| key.target == target.oid && key.column == column.number)?;
        target.numbered(key.target_column)
    }

    fn tree_columns(&self) -> (&'a Column, &'a Column) {
        let parent = self
            .given("parent_col")
            .or_else(|| self.referencing(self.table, self.given("id_col"), "parent_col"))
            .unwrap_or_else(|| self.usual("parent_col", &["parent_id", "parent"]));
        let id = self.id("id_col", self.referenced(parent, self.table));
        self.check_reference(parent, self.table, id, "parent_col");
        (id, parent)
    }

    fn leaf_parent(&self, tree: &Relation, node_id: &Column) -> &'a Column {
        let parent = self
            .given("leaf_parent_col")
            .or_else(|| self.referencing(tree, Some(node_id), "leaf_parent_col"))
            .unwrap_or_else(|| self.usual("leaf_parent_col", &["parent_id"]));
        self.check_reference(parent, tree, node_id, "leaf_parent_col");
        parent
    }

    /// Matching a parent against another column than the one it references would pack nonsense.
    fn check_reference(&self, parent: &Column, tree: &Relation, id: &Column, option: &str) {
        if let Some(other) = self.referenced(parent, tree).filter(|&other| other != id) {
            let (parent, id, other) = (&parent.name.text, &id.name.text, &other.name.text);
            Failure::new(
                ERRCODE_INVALID_FOREIGN_KEY,
                format!("column \"{parent}\" does not reference the tree's key"),
            )
            .detail(format!(
                "It references \"{other}\" of relation \"{}\", whose key is \"{id}\".",
                tree.name
            ))
            .hint(format!("Set option id_col or {option}, or pass a view that joins the two columns."))
            .raise()
        }
    }

    fn source(
        &self,
        id: &Column,
        parent: &Column,
        types: [Type; 2],
        weight_col: Option<&str>,
        bins: bool,
    ) -> Source {
        let weigh = match weight_col {
            None => Weigh::Equally,
            // Without the bin, so that placing a row does not change its weight.
            Some("*") => {
                Weigh::Size(self.table.columns.iter().filter(|&c| Some(c) != self.bin()).cloned().collect())
            }
            Some(name) => Weigh::Column(self.number(self.table.require(name, "weight_col"), "weight_col")),
        };
        let bin = bins.then(|| self.table.require(self.bin_name(), "option bin_col"));
        if let Some(bin) = bin.filter(|bin| bin.of.kind != Kind::Integer) {
            wrong_type(self.table, bin, "is not an integer", "Set option bin_col to an integer column.")
        }
        Source {
            name: self.table.name.clone(),
            sql: self.table.sql.clone(),
            id: id.clone(),
            parent: parent.clone(),
            id_type: types[0],
            parent_type: types[1],
            weigh,
            bin: bin.cloned(),
            cost: None,
            label: None,
        }
    }

    /// Adds the columns that only the tree's table has.
    fn as_tree(&self, source: Source) -> Source {
        let cost = self.given("cost_col").map(|column| self.number(column, "option cost_col"));
        Source { cost, label: self.given("label_col").cloned(), ..source }
    }

    fn number(&self, column: &Column, argument: &str) -> Column {
        if !matches!(column.of.kind, Kind::Integer | Kind::Numeric | Kind::Float4 | Kind::Float8) {
            let hint = format!(
                "Set {argument} to an integer, numeric or floating-point column, in a view if need be."
            );
            wrong_type(self.table, column, "is not a number", &hint)
        }
        column.clone()
    }
}

fn key_type(table: &Relation, column: &Column) -> Type {
    if !column.of.has_equality() {
        wrong_type(table, column, "cannot be a key", "Choose a column whose type has an equality operator.")
    }
    column.of
}

/// The type in which `parent` can be compared with keys that are read as `keys`.
fn common_type(table: &Relation, parent: &Column, id: &Column, keys: Type) -> Type {
    if (parent.of.kind, keys.kind) == (Kind::Integer, Kind::Integer) {
        Type::of(pg_sys::INT8OID)
    } else if parent.of.oid == keys.oid || parent.of.casts_implicitly_to(keys) {
        keys
    } else if keys.casts_implicitly_to(parent.of) {
        key_type(table, parent)
    } else {
        let problem = format!("cannot be compared with key \"{}\" of type {}", id.name.text, id.of.name());
        wrong_type(
            table,
            parent,
            &problem,
            "Choose other columns with the options, or cast one of them in a view.",
        )
    }
}

fn wrong_type(table: &Relation, column: &Column, problem: &str, hint: &str) -> ! {
    let message = format!("column \"{}\" of relation \"{}\" {problem}", column.name.text, table.name);
    Failure::new(ERRCODE_DATATYPE_MISMATCH, message)
        .detail(format!("It has type {}.", column.of.name()))
        .hint(hint)
        .raise()
}
