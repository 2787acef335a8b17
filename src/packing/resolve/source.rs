//! A table, and what to read from it.

use super::paths::PathColumn;
use crate::pg::{Column, Sql, Type};

/// How the weight of a leaf is found.
pub enum Weigh {
    /// Every leaf weighs 1.
    Equally,
    /// A leaf weighs what this column says.
    Column(Column),
    /// A leaf weighs the stored size of these columns.
    Size(Vec<Column>),
}

/// The column that says where a row hangs.
pub enum Link {
    /// A parent column, and the type that it is compared as.
    Parent(Column, Type),
    /// A column of paths, which only a tree's table can have.
    Path(PathColumn),
}

/// A table or a view, and the columns to read from it.
pub struct Source {
    /// The relation's name, for messages.
    pub name: String,
    /// What queries read: the relation's name with its schema, or a subquery that leaves some of its rows out.
    pub sql: Sql,
    pub id: Column,
    /// The type that `id` is compared as.
    pub id_type: Type,
    pub link: Link,
    pub weigh: Weigh,
    pub bin: Option<Column>,
    pub cost: Option<Column>,
    pub label: Option<Column>,
    /// The column that the table is partitioned by list on, if it may be read.
    pub list_key: Option<Column>,
}

impl Source {
    /// The parent column of a leaf table, and the type that it is compared as.
    pub fn parent(&self) -> (&Column, Type) {
        match &self.link {
            Link::Parent(column, of) => (column, *of),
            Link::Path(_) => unreachable!("a leaf table has a parent column"),
        }
    }
}
