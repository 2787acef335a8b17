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

/// The partition that an ATTACH or a DETACH names.
pub struct NamedPartition {
    pub table: Oid,
    pub is_concurrent: bool,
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
        // SAFETY: the name is a RangeVar or null.
        unsafe { relation_named(self.altered_name()) }
    }

    /// The name of the table that the command alters or indexes, or null.
    fn altered_name(&self) -> *mut pg_sys::RangeVar {
        if let Some(alter) = self.as_alter_table() {
            alter.relation
        } else if let Some(index) = self.node::<pg_sys::IndexStmt>(NodeTag::T_IndexStmt) {
            index.relation
        } else {
            self.node::<pg_sys::RenameStmt>(NodeTag::T_RenameStmt)
                .map_or(null_mut(), |rename| rename.relation)
        }
    }

    pub(super) fn has_subcommand(&self, kind: AlterTableType::Type) -> bool {
        self.subcommands(kind).next().is_some()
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
        Some(self.partition_in(AlterTableType::AT_AttachPartition)?.table)
    }

    /// The partition that the command detaches.
    pub fn detached_partition(&self) -> Option<NamedPartition> {
        let finalized = || self.partition_in(AlterTableType::AT_DetachPartitionFinalize);
        self.partition_in(AlterTableType::AT_DetachPartition).or_else(finalized)
    }

    fn partition_in(&self, kind: AlterTableType::Type) -> Option<NamedPartition> {
        let subcommand = self.subcommands(kind).next()?;
        // SAFETY: the node is cast to the type that its tag names.
        unsafe {
            let partition = cast::<pg_sys::PartitionCmd>(subcommand.def, NodeTag::T_PartitionCmd)?;
            Some(NamedPartition {
                table: relation_named(partition.name)?,
                is_concurrent: partition.concurrent,
            })
        }
    }

    /// Has an ALTER TABLE ONLY or a CREATE INDEX ON ONLY reach the partitions.
    pub fn recurse(&mut self) {
        // SAFETY: the name is a RangeVar or null.
        if let Some(name) = unsafe { self.altered_name().as_mut() } {
            name.inh = true;
        }
    }

    /// The schemas on which the command grants privileges.
    pub fn granted_schemas(&self) -> Vec<Oid> {
        let grant = self.node::<pg_sys::GrantStmt>(NodeTag::T_GrantStmt);
        let grant = grant.filter(|grant| grant.is_grant && grant.objtype == ObjectType::OBJECT_SCHEMA);
        // SAFETY: schemas are named by strings.
        unsafe {
            let names = items::<pg_sys::String>(grant.map_or(null_mut(), |grant| grant.objects));
            names.map(|name| pg_sys::get_namespace_oid((*name).sval, true)).collect()
        }
    }

    /// Whether the command drops with CASCADE something that consists of the constraints and columns which `is_part`
    /// accepts.
    pub fn cascades(&self, is_part: impl Fn(&Name) -> bool) -> bool {
        if let Some(drop) = self.as_drop() {
            return drop.behavior == DropBehavior::DROP_CASCADE;
        }
        if let Some(drop) = self.node::<pg_sys::DropOwnedStmt>(NodeTag::T_DropOwnedStmt) {
            return drop.behavior == DropBehavior::DROP_CASCADE;
        }
        // The first subcommand to name a part drops it. If none does, only a CASCADE can have reached it.
        let mut drops = self
            .subcommands(AlterTableType::AT_DropConstraint)
            .chain(self.subcommands(AlterTableType::AT_DropColumn));
        // SAFETY: the name is a C string.
        let first =
            drops.find(|subcommand| unsafe { name_at(subcommand.name) }.is_some_and(|name| is_part(&name)));
        first.is_none_or(|subcommand| subcommand.behavior == DropBehavior::DROP_CASCADE)
    }
}
