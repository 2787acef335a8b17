//! A layout whose tables and columns exist.

use super::record::Record;
use crate::pg::{Kind, Sql, Type};
use crate::table::{Attribute, Table};

pub struct Layout {
    pub(super) record: Record,
    /// The leaf table.
    pub table: Table,
    pub tree: Table,
    pub node_id: Attribute,
    /// `None` for a tree of paths.
    pub node_parent: Option<Attribute>,
    pub id: Attribute,
    pub parent: Attribute,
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
        crate::packing::read::in_bins(&self.bin.name, bins)
    }

    /// Whether values of a type compare with the tree's keys as they are.
    pub fn names_node(&self, of: Type) -> bool {
        let own = self.node_id.of;
        of.oid == own.oid || (of.kind == own.kind && matches!(of.kind, Kind::Integer | Kind::Text))
    }
}
