//! Finds the key and the parent column of a table: from the options, its constraints, or the usual names.

use pgrx::PgSqlErrorCode::ERRCODE_INVALID_FOREIGN_KEY;

use super::arguments::Arguments;
use super::options::Options;
use super::paths::{self, PathColumn};
use super::relation::Relation;
use crate::pg::{Column, Failure, relation_name};

/// Looks for columns in one table. A parameter named `option` is the option that would name the column,
/// which errors mention.
pub struct Detector<'a> {
    pub table: &'a Relation,
    pub arguments: &'a Arguments,
    pub options: &'a Options,
}

impl<'a> Detector<'a> {
    /// The key and the parent column of a tree that has no paths.
    pub fn id_and_parent(&self, leaves: Option<&Self>) -> (&'a Column, &'a Column) {
        let given_id = self.given(self.options.id_col.as_deref(), "id_col");
        let parent = self
            .given(self.options.parent_col.as_deref(), "parent_col")
            .or_else(|| self.referencing(self.table, given_id, "parent_col"))
            .or_else(|| self.usual_parent("parent_col", &["parent_id", "parent"], self.table))
            .unwrap_or_else(|| self.no_parent(leaves).raise());
        let id = given_id
            .or_else(|| self.referenced(parent, self.table))
            .or_else(|| self.usual_id("id_col"))
            .unwrap_or_else(|| self.undetected("id_col").raise());
        self.check_reference(parent, self.table, id, "parent_col");
        (id, parent)
    }

    /// The key of a tree of paths: what the leaves reference, or the usual one, or else the path.
    pub fn path_key(&self, path: &Column, leaves: Option<&Self>) -> &'a Column {
        self.given(self.options.id_col.as_deref(), "id_col")
            .or_else(|| leaves?.referenced_by_parent(self.table))
            .or_else(|| self.usual_id("id_col"))
            .or_else(|| self.table.numbered(path.number))
            .expect("the path is a column")
    }

    /// The key of a leaf table.
    pub fn leaf_id(&self) -> &'a Column {
        self.given(self.options.leaf_id_col.as_deref(), "leaf_id_col")
            .or_else(|| self.usual_id("leaf_id_col"))
            .unwrap_or_else(|| self.undetected("leaf_id_col").raise())
    }

    /// The column of a leaf table that names each row's node, by the tree's key `node_id`.
    pub fn leaf_parent(&self, tree: &Relation, node_id: &Column, path: Option<&PathColumn>) -> &'a Column {
        let mut usual_names = vec!["parent_id"];
        // Leaves that name their node by its path mostly call the column what the tree does.
        if path.is_some_and(|path| path.column == *node_id) {
            usual_names.push(&node_id.name.text);
        }
        let parent = self
            .given(self.options.leaf_parent_col.as_deref(), "leaf_parent_col")
            .or_else(|| self.referencing(tree, Some(node_id), "leaf_parent_col"))
            .or_else(|| self.usual_parent("leaf_parent_col", &usual_names, tree))
            .unwrap_or_else(|| self.undetected("leaf_parent_col").raise());
        self.check_reference(parent, tree, node_id, "leaf_parent_col");
        parent
    }

    pub fn bin_name(&self) -> &str {
        self.options.bin_col.as_deref().unwrap_or("bin_id")
    }

    /// The bin column, if the table has one.
    pub fn bin(&self) -> Option<&'a Column> {
        self.table.find(self.bin_name(), "option bin_col")
    }

    /// The column that an option names, if the option is set. The column must exist.
    fn given(&self, name: Option<&str>, option: &str) -> Option<&'a Column> {
        Some(self.table.require(name?, &format!("option {option}")))
    }

    /// The column with one of the usual names, if the table has it.
    fn usual(&self, name: &str, option: &str) -> Option<&'a Column> {
        self.table.find(name, &format!("option {option}"))
    }

    /// The primary key less the bin column, if that leaves one column, or else `id`.
    fn usual_id(&self, option: &str) -> Option<&'a Column> {
        let primary_key = self.table.primary_key.iter().filter_map(|&number| self.table.numbered(number));
        let without_bin: Vec<_> = primary_key.filter(|&column| Some(column) != self.bin()).collect();
        match without_bin[..] {
            [only] => Some(only),
            _ => self.usual("id", option),
        }
    }

    /// The first column with one of `names` that has no foreign key to a table other than the tree.
    /// Raises an error if there are columns with such names, but all of them have one.
    fn usual_parent(&self, option: &str, names: &[&str], tree: &Relation) -> Option<&'a Column> {
        let mut refusal = None;
        for column in names.iter().filter_map(|name| self.usual(name, option)) {
            let Some(other) = self.table.references_other_than(column, tree) else { return Some(column) };
            if refusal.is_none() {
                let detail = format!(
                    "Column \"{}\" references {}, and not the tree \"{}\".",
                    column.name,
                    relation_name(other),
                    tree.name
                );
                let hint = format!("Set option {option} to the column that names a row's parent.");
                refusal = Some(self.undetected(option).detail(detail).hint(hint));
            }
        }
        if let Some(refusal) = refusal {
            refusal.raise()
        }
        None
    }

    /// The one column with a foreign key to `target`. Columns that reference its column `id` are preferred.
    fn referencing(&self, target: &Relation, id: Option<&Column>, option: &str) -> Option<&'a Column> {
        let only_reference_to = |id: Option<&Column>| {
            let keys = self.table.references.iter().filter(|key| key.target == target.oid);
            let keys = keys.filter(|key| id.is_none_or(|id| id.number == key.target_column));
            let candidates = keys.filter_map(|key| self.table.numbered(key.column)).collect();
            self.table.only(candidates, &format!("option {option}"))
        };
        only_reference_to(id).or_else(|| only_reference_to(None))
    }

    /// The column of `target` that `column` has a foreign key to.
    fn referenced<'t>(&self, column: &Column, target: &'t Relation) -> Option<&'t Column> {
        let keys = &self.table.references;
        let key = keys.iter().find(|key| key.target == target.oid && key.column == column.number)?;
        target.numbered(key.target_column)
    }

    /// The column of `tree` that the parent column of this leaf table has a foreign key to.
    fn referenced_by_parent<'t>(&self, tree: &'t Relation) -> Option<&'t Column> {
        let parent = self
            .given(self.options.leaf_parent_col.as_deref(), "leaf_parent_col")
            .or_else(|| self.referencing(tree, None, "leaf_parent_col"))?;
        self.referenced(parent, tree)
    }

    /// Refuses a parent that references another column than `id`: matching the two would pack nonsense.
    fn check_reference(&self, parent: &Column, tree: &Relation, id: &Column, option: &str) {
        if let Some(other) = self.referenced(parent, tree)
            && other != id
        {
            let message = format!("column \"{}\" does not reference the tree's key", parent.name);
            Failure::new(ERRCODE_INVALID_FOREIGN_KEY, message)
                .detail(format!(
                    "It references \"{}\" of relation \"{}\", whose key is \"{}\".",
                    other.name, tree.name, id.name
                ))
                .hint(format!("Set option id_col or {option}, or pass a view that joins the two columns."))
                .raise()
        }
    }

    /// The error for a column that was not found.
    fn undetected(&self, option: &str) -> Failure {
        let message =
            format!("could not tell which column of relation \"{}\" is its {option}", self.table.name);
        self.table.missing_column(message, &format!("option {option}"))
    }

    /// The error for a tree without a parent column. If the table seems to have paths, the HINT spells out
    /// the call for them.
    fn no_parent(&self, leaves: Option<&Self>) -> Failure {
        let Some(path) = paths::likely_column(self.table) else { return self.undetected("parent_col") };
        let mut better = self.arguments.clone();
        better.options.set("path_col", path.name.text.clone());
        if let Some(step) = paths::likely_step(self.table, path) {
            better.options.set("path_step", step);
        }
        let leaf_key = match leaves {
            Some(leaves) => leaves.leaf_id(),
            None => self.path_key(path, None),
        };
        self.undetected("parent_col").hint(format!(
            "If column \"{}\" holds paths, call {}. Otherwise set option parent_col.",
            path.name,
            better.spelled(leaf_key.of)
        ))
    }
}
