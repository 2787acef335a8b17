//! A layout whose tables and columns exist.

use super::record::Record;
use crate::packing::read;
use crate::pg::{Kind, Sql, Type};
use crate::table::{Attribute, Table};

/// A [`Record`] together with the tables and columns that it names. [`Record::open`] makes one.
pub struct Layout {
    pub(super) record: Record,
    /// The leaf table.
    pub table: Table,
    /// The table of nodes. In a layout of one table it is the leaf table.
    pub tree: Table,
    /// The tree's key column.
    pub node_id: Attribute,
    /// The tree's parent column, or `None` for a tree of paths.
    pub node_parent: Option<Attribute>,
    /// The leaf table's key column.
    pub id: Attribute,
    /// The leaf table's parent column.
    pub parent: Attribute,
    /// The leaf table's bin column.
    pub bin: Attribute,
}

impl std::ops::Deref for Layout {
    type Target = Record;

    fn deref(&self) -> &Record {
        &self.record
    }
}

impl Layout {
    /// A condition on the leaf table: that a row is in one of these bins.
    pub fn in_bins(&self, bins: impl IntoIterator<Item = Option<i32>>) -> Sql {
        read::in_bins(&self.bin.name, bins)
    }

    /// Whether values of a type compare with the tree's keys as they are.
    pub fn names_node(&self, of: Type) -> bool {
        let key_type = self.node_id.of;
        of.oid == key_type.oid || (of.kind == key_type.kind && matches!(of.kind, Kind::Integer | Kind::Text))
    }
}
