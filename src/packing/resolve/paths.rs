//! A tree that is given by a column of paths: the options `path_col`, `separator` and `path_step`.

use pgrx::PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH;

use super::Options;
use super::relation::Relation;
use crate::pg::{Column, Failure, Sql, sql, text};

#[derive(Clone)]
pub struct PathColumn {
    pub column: Column,
    pub division: Division,
}

/// How a path falls into parts.
#[derive(Clone)]
pub enum Division {
    /// At each of these, in the database's encoding.
    Separator(Vec<u8>),
    /// After every so many characters.
    Step(usize),
}

impl PathColumn {
    pub fn new(table: &Relation, name: &str, options: &Options) -> Self {
        let column = table.require(name, "option path_col").clone();
        if !column.of.is_string() && !is_ltree(&column) {
            let message =
                format!("column \"{}\" of relation \"{}\" cannot hold paths", column.name, table.name);
            Failure::new(ERRCODE_DATATYPE_MISMATCH, message)
                .detail(format!("It has type {}.", column.of.name()))
                .hint("Set option path_col to a text or ltree column, in a view if need be.")
                .raise()
        }
        let usual = if is_ltree(&column) { "." } else { "/" };
        let separator = options.separator.as_ref().map_or(usual, |separator| &separator.0);
        let division = match options.path_step {
            Some(step) => Division::Step(step.0 as usize),
            None => Division::Separator(text::to_server(separator).into_bytes()),
        };
        Self { column, division }
    }

    /// The path as text. That of a type that ignores letter case is in lower case, as `citext` makes it.
    pub fn sql(&self) -> Sql {
        let path = sql!("{path}::@text", path = self.column.name);
        if self.column.of.bare_name() == "citext" {
            sql!("@lower({path} COLLATE @\"default\")", path)
        } else {
            path
        }
    }
}

fn is_ltree(column: &Column) -> bool {
    column.of.bare_name() == "ltree"
}

/// The column of a table that seems to hold paths, and the step if it is django-treebeard's.
pub fn likely(table: &Relation) -> Option<(&Column, Option<u32>)> {
    let name = |column: &Column| column.name.text.to_lowercase();
    let rank = |column: &Column| match () {
        () if is_ltree(column) => Some(0),
        () if column.of.is_string() && name(column).contains("path") => Some(name(column).len()),
        () => None,
    };
    let column =
        table.columns.iter().filter(|column| rank(column).is_some()).min_by_key(|column| rank(column))?;
    let has = |wanted| table.columns.iter().any(|column| name(column) == wanted);
    Some((column, (has("depth") && has("numchild") && !is_ltree(column)).then_some(4)))
}
