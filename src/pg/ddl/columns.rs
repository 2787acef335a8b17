//! Gives a command columns whose types and collations are named by OID, and so mean the same on any search path.

use pgrx::pg_sys::{self, AlterTableType, NodeTag, Oid};

use super::command::Command;
use crate::pg::values::name::Name;
use crate::pg::values::nodes::{list_of, make, string};

/// A column that a table is to get.
pub struct NewColumn {
    pub name: Name,
    pub of: Oid,
    pub modifier: i32,
    pub collation: Oid,
}

impl NewColumn {
    fn definition(&self) -> *mut pg_sys::ColumnDef {
        // SAFETY: the call copies the name, and looks nothing up.
        unsafe { pg_sys::makeColumnDef(string(&self.name.bytes), self.of, self.modifier, self.collation) }
    }
}

impl Command {
    /// Has a CREATE TABLE make these columns in place of its own, or an ALTER TABLE add them in place of all that it
    /// would do.
    pub fn set_columns(&mut self, columns: &[NewColumn]) {
        if let Some(create) = self.node::<pg_sys::CreateStmt>(NodeTag::T_CreateStmt) {
            create.tableElts = list_of(columns.iter().map(NewColumn::definition));
        }
        if let Some(alter) = self.node::<pg_sys::AlterTableStmt>(NodeTag::T_AlterTableStmt) {
            let add = |column: &NewColumn| {
                // SAFETY: the node has the type of its tag.
                let subcommand = unsafe { make::<pg_sys::AlterTableCmd>(NodeTag::T_AlterTableCmd) };
                subcommand.subtype = AlterTableType::AT_AddColumn;
                subcommand.def = column.definition().cast();
                std::ptr::from_mut(subcommand)
            };
            alter.cmds = list_of(columns.iter().map(add));
        }
    }
}
