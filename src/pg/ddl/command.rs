//! A command that is parsed and has yet to run, and what can be asked about it.
//!
//! [`super::keys`] changes the keys in a command, and [`super::reach`] finds the tables whose access it changes.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, AlterTableType, DropBehavior, Node, NodeTag, ObjectType, Oid};

use super::utility;
use crate::pg::catalog::tripwire;
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::memory;
use crate::pg::sql::builder::Sql;
use crate::pg::values::name::{Name, name_at};
use crate::pg::values::nodes::{cast, items, relation_named};

/// The parse tree of a utility command, such as an event trigger is given. The tree may be changed: if it is from a
/// cached plan, the server has made its own copy.
pub struct Command {
    pub(super) tree: *mut Node,
}

/// The names of a column before and after RENAME COLUMN.
pub struct Renaming {
    pub old: Name,
    pub new: Name,
}

impl Command {
    /// # Safety
    /// The tree outlives the result.
    pub(in crate::pg) unsafe fn new(tree: *mut Node) -> Self {
        Self { tree }
    }

    /// Parses a command that has no parameters, has `adjust` change it, and runs it.
    pub fn run(sql: &Sql, adjust: impl FnOnce(&mut Self)) {
        let (text, _) = sql.render();
        // SAFETY: the text is one utility command.
        memory::in_scratch(|| unsafe {
            let tree = utility::parse(&text);
            adjust(&mut Self { tree });
            utility::execute(tree, &text, tripwire::utility_context());
        });
    }

    /// Runs `work` in the memory context of the tree. Every change to the tree must be made there, since the
    /// context of an event trigger ends before the command runs.
    pub fn changing<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        // SAFETY: every node is allocated in a memory context.
        unsafe { memory::within(pg_sys::GetMemoryChunkContext(self.tree.cast()), || work(self)) }
    }

    /// The root of the tree, if it has this tag.
    pub(super) fn node<'a, T>(&self, tag: NodeTag) -> Option<&'a mut T> {
        // SAFETY: each caller names the type of the tag.
        unsafe { cast(self.tree, tag) }
    }

    fn as_alter_table(&self) -> Option<&pg_sys::AlterTableStmt> {
        self.node(NodeTag::T_AlterTableStmt).map(|alter| &*alter)
    }

    fn as_drop(&self) -> Option<&pg_sys::DropStmt> {
        self.node(NodeTag::T_DropStmt).map(|drop| &*drop)
    }

    /// The subcommands of one kind, if the command is an ALTER TABLE.
    pub(super) fn subcommands(
        &self,
        kind: AlterTableType::Type,
    ) -> impl Iterator<Item = &mut pg_sys::AlterTableCmd> {
        let list = self.as_alter_table().map_or(null_mut(), |alter| alter.cmds);
        // SAFETY: the list is of AlterTableCmd.
        let all = unsafe { items::<pg_sys::AlterTableCmd>(list).map(|subcommand| &mut *subcommand) };
        all.filter(move |subcommand| subcommand.subtype == kind)
    }

    /// The table that the command alters or indexes.
    pub fn altered_table(&self) -> Option<Oid> {
        let name = if let Some(alter) = self.as_alter_table() {
            alter.relation
        } else if let Some(index) = self.node::<pg_sys::IndexStmt>(NodeTag::T_IndexStmt) {
            index.relation
        } else {
            self.node::<pg_sys::RenameStmt>(NodeTag::T_RenameStmt)?.relation
        };
        // SAFETY: the name is a RangeVar or null.
        unsafe { relation_named(name) }
    }

    /// The tables whose columns, indexes or partitions the command may change. `None` if that could be any table.
    pub fn tables(&self) -> Option<Vec<Oid>> {
        if let Some(drop) = self.as_drop() {
            return match drop.removeType {
                // SAFETY: tables are dropped by a list of qualified names.
                ObjectType::OBJECT_TABLE | ObjectType::OBJECT_FOREIGN_TABLE => unsafe {
                    let names = items(drop.objects).map(|name| pg_sys::makeRangeVarFromNameList(name));
                    Some(names.filter_map(|name| relation_named(name)).collect())
                },
                ObjectType::OBJECT_POLICY => Some(Vec::new()),
                _ => None,
            };
        }
        if self.has_tag(NodeTag::T_DropOwnedStmt) {
            return None;
        }

        let mut tables = Vec::from_iter(self.altered_table());
        if let Some(create) = self.node::<pg_sys::CreateStmt>(NodeTag::T_CreateStmt) {
            // SAFETY: the list of parents is of RangeVar.
            tables.extend(unsafe { items(create.inhRelations).filter_map(|parent| relation_named(parent)) });
        }
        Some(tables)
    }

    fn has_tag(&self, tag: NodeTag) -> bool {
        // SAFETY: the tree is a node.
        unsafe { pgrx::is_a(self.tree, tag) }
    }

    /// Whether the command drops this extension, or the schema that has it.
    pub fn drops(&self, extension: &Name, schema: &Name) -> bool {
        let Some(drop) = self.as_drop() else { return false };
        let wanted = match drop.removeType {
            ObjectType::OBJECT_EXTENSION => extension,
            ObjectType::OBJECT_SCHEMA => schema,
            _ => return false,
        };
        // SAFETY: extensions and schemas are named by strings.
        unsafe {
            items::<pg_sys::String>(drop.objects).any(|name| name_at((*name).sval).as_ref() == Some(wanted))
        }
    }

    /// Takes the lock that the command will take on its table. For a unique index or a grant, it takes the lock
    /// that sbp will come to need. For any other index, and for one that is built concurrently, it takes none.
    pub fn lock(&self, table: Oid) {
        let mode = if let Some(alter) = self.as_alter_table() {
            // SAFETY: the list is of AlterTableCmd.
            unsafe { pg_sys::AlterTableGetLockLevel(alter.cmds) }
        } else if let Some(index) = self.node::<pg_sys::IndexStmt>(NodeTag::T_IndexStmt) {
            if !index.unique || index.concurrent {
                return;
            }
            pg_sys::ShareRowExclusiveLock as i32
        } else if self.changes_only_grants() {
            pg_sys::ShareUpdateExclusiveLock as i32
        } else {
            pg_sys::AccessExclusiveLock as i32
        };
        // SAFETY: LockRelationOid takes any OID.
        unsafe { server!(LockRelationOid(table, mode)) }
    }

    /// Whether the command is a GRANT, a REVOKE or a DROP OWNED, which lock no table that they leave in place.
    pub fn changes_only_grants(&self) -> bool {
        self.has_tag(NodeTag::T_GrantStmt) || self.has_tag(NodeTag::T_DropOwnedStmt)
    }

    /// `Some(true)` if the command turns all triggers on, and `Some(false)` if it turns all off, those of foreign
    /// keys included. `None` if it does neither.
    pub fn enables_all_triggers(&self) -> Option<bool> {
        let has = |kind| self.subcommands(kind).next().is_some();
        if has(AlterTableType::AT_EnableTrigAll) {
            Some(true)
        } else if has(AlterTableType::AT_DisableTrigAll) {
            Some(false)
        } else {
            None
        }
    }

    /// The columns that the command gives another type, or other values without an UPDATE.
    pub fn retyped_columns(&self) -> Vec<Name> {
        let subcommands = self.subcommands(AlterTableType::AT_AlterColumnType);
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        let subcommands = subcommands.chain(self.subcommands(AlterTableType::AT_SetExpression));
        // SAFETY: the column's name is a C string.
        subcommands.filter_map(|subcommand| unsafe { name_at(subcommand.name) }).collect()
    }

    /// The old and the new name of the column that the command renames.
    pub fn renamed_column(&self) -> Option<Renaming> {
        let rename = self.node::<pg_sys::RenameStmt>(NodeTag::T_RenameStmt)?;
        if rename.renameType != ObjectType::OBJECT_COLUMN {
            return None;
        }
        // SAFETY: both names are C strings.
        unsafe { Some(Renaming { old: name_at(rename.subname)?, new: name_at(rename.newname)? }) }
    }

    /// The table that the command attaches as a partition.
    pub fn attached_partition(&self) -> Option<Oid> {
        let attach = self.subcommands(AlterTableType::AT_AttachPartition).next()?;
        // SAFETY: the node is cast to the type that its tag names.
        unsafe { relation_named(cast::<pg_sys::PartitionCmd>(attach.def, NodeTag::T_PartitionCmd)?.name) }
    }

    /// Whether the command drops an object, a constraint or a column with CASCADE.
    pub fn cascades(&self) -> bool {
        if let Some(drop) = self.as_drop() {
            return drop.behavior == DropBehavior::DROP_CASCADE;
        }
        self.subcommands(AlterTableType::AT_DropConstraint)
            .chain(self.subcommands(AlterTableType::AT_DropColumn))
            .any(|subcommand| subcommand.behavior == DropBehavior::DROP_CASCADE)
    }
}
