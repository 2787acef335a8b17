//! Stores a new layout.

use super::{bins, runs};
use crate::layout::definition::Definition;
use crate::layout::record::{DEFINITION, Part, Record};
use crate::pg::Literal;
use crate::table::marks::mark;
use crate::table::{Table, own_tables};

impl Record {
    /// Makes a layout's anchor and its table of runs, beside its leaf table.
    pub fn create(definition: &Definition, table: &Table, tree: Option<&Table>) -> Self {
        let comment = "sbp: a layout, and the settings and last known weight of each bin";
        let anchor = own_tables::make(table, "bins", bins::columns(), comment);
        mark(&anchor, DEFINITION, None, Some(Literal::new(&definition.to_json())), "the layout's definition");

        let record = Self::find(|record| record.anchor == anchor.oid).expect("it was just made");
        record.link(Part::LeafTable, table);
        if definition.two_tables
            && let Some(tree) = tree
        {
            record.link(Part::Tree, tree);
        }
        record.reread().with_table(runs::table())
    }
}
