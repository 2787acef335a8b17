//! A tree that is given by a column of paths: the options `path_col`, `separator` and `path_step`.

use super::column_types::wrong_type;
use super::options::Options;
use super::relation::Relation;
use crate::pg::{Column, Sql, sql, text};

/// The number of characters that django-treebeard gives each part of a path.
const TREEBEARD_STEP: u32 = 4;

/// A column of paths, and how to read them.
#[derive(Clone)]
pub struct PathColumn {
    pub column: Column,
    pub division: Division,
}

/// How a path falls into parts.
#[derive(Clone)]
pub enum Division {
    /// A part ends at each occurrence of this text, which is in the database's encoding.
    Separator(Vec<u8>),
    /// Each part has this many characters.
    Step(usize),
}

impl PathColumn {
    /// Finds the column that the option `path_col` names, and checks its type.
    pub fn new(table: &Relation, name: &str, options: &Options) -> Self {
        let column = table.require(name, "option path_col").clone();
        if !column.of.is_string() && !column.of.is_ltree() {
            let hint = "Set option path_col to a text or ltree column, in a view if need be.";
            wrong_type(table, &column, "cannot hold paths", hint)
        }

        let usual = if column.of.is_ltree() { "." } else { "/" };
        let separator = options.separator.as_ref().map_or(usual, |separator| &separator.text);
        let division = match options.path_step {
            Some(step) => Division::Step(step.number as usize),
            None => Division::Separator(text::to_server(separator).into_bytes()),
        };
        Self { column, division }
    }

    /// An expression for the path as text. A `citext` path is put in lower case, as that type compares it.
    pub fn sql(&self) -> Sql {
        let path = sql!("{path}::@text", path = self.column.name);
        if self.column.of.bare_name() == "citext" {
            sql!("@lower({path} COLLATE @\"default\")", path)
        } else {
            path
        }
    }
}

/// The column of a table that seems to hold paths: the first `ltree`, or else the text column with the
/// shortest name that contains "path".
pub fn likely_column(table: &Relation) -> Option<&Column> {
    if let Some(ltree) = table.columns.iter().find(|column| column.of.is_ltree()) {
        return Some(ltree);
    }
    let may_be_path = |column: &&Column| column.of.is_string() && lower_name(column).contains("path");
    table.columns.iter().filter(may_be_path).min_by_key(|column| lower_name(column).len())
}

/// The `path_step` for a column of paths, if its table seems to be django-treebeard's.
pub fn likely_step(table: &Relation, path: &Column) -> Option<u32> {
    let has_column = |name| table.columns.iter().any(|column| lower_name(column) == name);
    let is_treebeard = has_column("depth") && has_column("numchild") && !path.of.is_ltree();
    is_treebeard.then_some(TREEBEARD_STEP)
}

fn lower_name(column: &Column) -> String {
    column.name.text.to_lowercase()
}
