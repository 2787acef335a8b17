//! Decides which column plays which part.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys;

use super::paths::{self, PathColumn};
use super::relation::Relation;
use super::{Arguments, Link, Options, Source, Weigh};
use crate::pg::{Column, Failure, Kind, On, Role, Type, relation_name};

/// The tree's source, and the leaf table's if there is one.
pub fn detect(arguments: &Arguments, options: &Options, reads_bins: bool) -> (Source, Option<Source>) {
    let (weight_col, tree) = (arguments.weight_col.as_deref(), &Relation::open(arguments.parent_table));
    let leaves = arguments.leaf_table.map(Relation::open);
    let leaves = leaves.as_ref().map(|table| Detector { table, arguments, options });
    let tree = Detector { table: tree, arguments, options };

    let path = options.path_col.as_ref().map(|name| PathColumn::new(tree.table, name, options));
    let (node_id, node_parent) = match &path {
        Some(path) => (tree.path_key(&path.column, leaves.as_ref()), None),
        None => tree.tree_columns(leaves.as_ref()),
    };
    let mut node_type = key_type(tree.table, node_id);
    if let Some(parent) = node_parent {
        node_type = common_type(tree.table, parent, node_id, node_type);
    }
    let leaves = leaves.map(|leaves| {
        let (id, parent) = (leaves.leaf_id(), leaves.leaf_parent(tree.table, node_id, path.as_ref()));
        node_type = common_type(leaves.table, parent, node_id, node_type);
        let link = Link::Parent(parent.clone(), node_type);
        leaves.source(id, key_type(leaves.table, id), link, weight_col, reads_bins)
    });
    let by_parent = node_parent.map(|parent| Link::Parent(parent.clone(), node_type));
    let link = by_parent.or(path.map(Link::Path)).expect("a tree has parents or paths");
    let source = match leaves {
        Some(_) => tree.source(node_id, node_type, link, None, false),
        None => tree.source(node_id, node_type, link, weight_col, reads_bins),
    };
    (tree.as_tree(source), leaves)
}

struct Detector<'a> {
    table: &'a Relation,
    arguments: &'a Arguments,
    options: &'a Options,
}

impl<'a> Detector<'a> {
    fn given(&self, name: &Option<String>, option: &str) -> Option<&'a Column> {
        name.as_ref().map(|name| self.table.require(name, &format!("option {option}")))
    }

    /// The first of the usual names that the table has.
    fn usual(&self, option: &str, names: &[&str]) -> Option<&'a Column> {
        names.iter().find_map(|name| self.table.find(name, &format!("option {option}")))
    }

    /// The first of the usual names for a parent that the table has, and whose foreign key does not point elsewhere
    /// than at the tree. It is an error if there are only such as do.
    fn usual_parent(&self, option: &str, names: &[&str], tree: &Relation) -> Option<&'a Column> {
        let mut refusal = None;
        for column in names.iter().filter_map(|name| self.usual(option, &[name])) {
            let Some(other) = self.table.references_other_than(column, tree) else { return Some(column) };
            refusal.get_or_insert_with(|| {
                let (column, other, tree) = (&column.name, relation_name(other), &tree.name);
                self.undetected(option)
                    .detail(format!("Column \"{column}\" references {other}, and not the tree \"{tree}\"."))
                    .hint(format!("Set option {option} to the column that names a row's parent."))
            });
        }
        refusal.map(|refusal| refusal.raise())
    }

    fn undetected(&self, option: &str) -> Failure {
        let message =
            format!("could not tell which column of relation \"{}\" is its {option}", self.table.name);
        self.table.lacks(message, &format!("option {option}"))
    }

    fn bin_name(&self) -> &str {
        self.options.bin_col.as_deref().unwrap_or("bin_id")
    }

    fn bin(&self) -> Option<&'a Column> {
        self.table.find(self.bin_name(), "option bin_col")
    }

    /// The primary key less the bin column, or else `id`.
    fn usual_id(&self, option: &str) -> Option<&'a Column> {
        let key = self.table.primary_key.iter().filter_map(|&number| self.table.numbered(number));
        let key: Vec<_> = key.filter(|&column| Some(column) != self.bin()).collect();
        (key.len() == 1).then(|| key[0]).or_else(|| self.usual(option, &["id"]))
    }

    fn leaf_id(&self) -> &'a Column {
        let given = self.given(&self.options.leaf_id_col, "leaf_id_col");
        given
            .or_else(|| self.usual_id("leaf_id_col"))
            .unwrap_or_else(|| self.undetected("leaf_id_col").raise())
    }

    /// The key of a tree of paths: what the leaves reference, or the usual one, or else the path.
    fn path_key(&self, path: &Column, leaves: Option<&Self>) -> &'a Column {
        let referenced = || {
            let leaves = leaves?;
            let given = leaves.given(&self.options.leaf_parent_col, "leaf_parent_col");
            leaves.referenced(
                given.or_else(|| leaves.referencing(self.table, None, "leaf_parent_col"))?,
                self.table,
            )
        };
        (self.given(&self.options.id_col, "id_col").or_else(referenced).or_else(|| self.usual_id("id_col")))
            .or(self.table.numbered(path.number))
            .expect("the path is a column")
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

    fn tree_columns(&self, leaves: Option<&Self>) -> (&'a Column, Option<&'a Column>) {
        let given_id = self.given(&self.options.id_col, "id_col");
        let parent = (self.given(&self.options.parent_col, "parent_col"))
            .or_else(|| self.referencing(self.table, given_id, "parent_col"))
            .or_else(|| self.usual_parent("parent_col", &["parent_id", "parent"], self.table))
            .unwrap_or_else(|| self.no_parent(leaves).raise());
        let id = (given_id.or(self.referenced(parent, self.table)).or_else(|| self.usual_id("id_col")))
            .unwrap_or_else(|| self.undetected("id_col").raise());
        self.check_reference(parent, self.table, id, "parent_col");
        (id, Some(parent))
    }

    /// Where the table seems to have paths, this spells out the call for them.
    fn no_parent(&self, leaves: Option<&Self>) -> Failure {
        let Some((path, step)) = paths::likely(self.table) else { return self.undetected("parent_col") };
        let mut better = self.arguments.clone();
        better.options.0.insert("path_col".into(), path.name.text.clone().into());
        better.options.0.extend(step.map(|step| ("path_step".into(), step.into())));
        let key = leaves.map_or_else(|| self.path_key(path, None), Self::leaf_id);
        self.undetected("parent_col").hint(format!(
            "If column \"{}\" holds paths, call {}. Otherwise set option parent_col.",
            path.name,
            better.spelled(key.of)
        ))
    }

    fn leaf_parent(&self, tree: &Relation, node_id: &Column, path: Option<&PathColumn>) -> &'a Column {
        // Leaves that name their node by its path mostly call the column what the tree does.
        let is_path = path.is_some_and(|path| path.column == *node_id);
        let usual = ["parent_id", &node_id.name.text];
        let parent = (self.given(&self.options.leaf_parent_col, "leaf_parent_col"))
            .or_else(|| self.referencing(tree, Some(node_id), "leaf_parent_col"))
            .or_else(|| self.usual_parent("leaf_parent_col", &usual[..1 + usize::from(is_path)], tree))
            .unwrap_or_else(|| self.undetected("leaf_parent_col").raise());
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

    fn source(&self, id: &Column, id_type: Type, link: Link, weight_col: Option<&str>, bins: bool) -> Source {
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
        let list_key = self.table.list_key.and_then(|number| self.table.numbered(number));
        Source {
            name: self.table.name.clone(),
            sql: self.table.sql.clone(),
            id: id.clone(),
            id_type,
            link,
            weigh,
            bin: bin.cloned(),
            cost: None,
            label: None,
            list_key: list_key
                .filter(|column| Role::current().may("SELECT", On::Column(self.table.oid, column.number)))
                .cloned(),
        }
    }

    /// Adds the columns that only the tree's table has.
    fn as_tree(&self, source: Source) -> Source {
        let cost = self
            .given(&self.options.cost_col, "cost_col")
            .map(|column| self.number(column, "option cost_col"));
        Source { cost, label: self.given(&self.options.label_col, "label_col").cloned(), ..source }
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
