//! A table, and what to read from it.

use super::paths::PathColumn;
use crate::pg::{Column, Sql, Type};

pub enum Weigh {
    /// Every leaf weighs 1.
    Equally,
    Column(Column),
    /// By the stored size of these columns.
    Size(Vec<Column>),
}

/// What says where a row hangs.
pub enum Link {
    /// With the type that it is compared as.
    Parent(Column, Type),
    /// Only a tree's table can have paths.
    Path(PathColumn),
}

pub struct Source {
    pub name: String,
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
