//! Stores a new layout.

use super::tables::json;
use super::{bins, runs};
use crate::layout::definition::Definition;
use crate::layout::record::{DEFINITION, Part, Record};
use crate::pg::Literal;
use crate::table::Table;
use crate::table::marks::mark;
use crate::table::own_tables::make;

impl Record {
    pub fn create(definition: &Definition, table: &Table, tree: Option<&Table>) -> Self {
        let anchor = make(
            table,
            "bins",
            bins::columns(),
            "sbp: a layout, and the settings and last known weight of each bin",
        );
        mark(&anchor, DEFINITION, None, Some(Literal::new(&json(definition))), "the layout's definition");
        let record = Self::find(|record| record.anchor == anchor.oid).expect("it was just made");
        record.link(Part::LeafTable, table);
        tree.filter(|_| definition.two_tables).inspect(|tree| record.link(Part::Tree, tree));
        record.again().with(runs::table())
    }
}
