//! The tables whose owner, schema, grants, policies or partitions a command may change.

use pgrx::pg_sys::{self, GrantTargetType, List, NodeTag, ObjectType, Oid, RangeVar};

use super::command::Command;
use crate::pg::catalog::roles::Role;
use crate::pg::values::nodes::{items, relation_named};

/// The tables that a command reaches, as its names resolve before it runs.
pub enum Reach {
    Tables(Vec<Oid>),
    /// All tables in these schemas.
    Schemas(Vec<Oid>),
    /// All tables that have grants or policies for these roles.
    Roles(Vec<Role>),
}

impl Command {
    /// Finds the tables that the command reaches. It takes no lock.
    pub fn reach(&self) -> Reach {
        if let Some(owned) = self.node::<pg_sys::DropOwnedStmt>(NodeTag::T_DropOwnedStmt) {
            // SAFETY: the grammar makes the list one of RoleSpec.
            return Reach::Roles(unsafe { roles(owned.roles) });
        }
        if let Some(grant) = self.table_grant()
            && grant.targtype == GrantTargetType::ACL_TARGET_ALL_IN_SCHEMA
        {
            // SAFETY: the grammar makes the list one of the schemas' names.
            let schemas = unsafe {
                items::<pg_sys::String>(grant.objects)
                    .map(|name| pg_sys::LookupExplicitNamespace((*name).sval, true))
            };
            return Reach::Schemas(schemas.collect());
        }
        // SAFETY: a grant on whole schemas has been dealt with, and each name is a RangeVar or null.
        let tables = unsafe { self.named_tables().into_iter().filter_map(|name| relation_named(name)) };
        Reach::Tables(tables.collect())
    }

    /// Whether the command grants privileges on tables.
    pub fn is_grant(&self) -> bool {
        self.table_grant().is_some_and(|grant| grant.is_grant)
    }

    /// The command, if it is a GRANT or a REVOKE on tables.
    fn table_grant(&self) -> Option<&pg_sys::GrantStmt> {
        let grant = self.node::<pg_sys::GrantStmt>(NodeTag::T_GrantStmt)?;
        (grant.objtype == ObjectType::OBJECT_TABLE).then_some(grant)
    }

    /// The names of the tables that the command reaches. Some may be null.
    ///
    /// # Safety
    /// The command is not a grant on all tables in a schema.
    unsafe fn named_tables(&self) -> Vec<*mut RangeVar> {
        use NodeTag::*;
        let tree = self.tree;
        unsafe {
            match (*tree).type_ {
                T_GrantStmt => {
                    self.table_grant().map_or_else(Vec::new, |grant| items(grant.objects).collect())
                }
                T_AlterTableStmt => vec![(*tree.cast::<pg_sys::AlterTableStmt>()).relation],
                T_AlterObjectSchemaStmt => vec![(*tree.cast::<pg_sys::AlterObjectSchemaStmt>()).relation],
                T_RenameStmt => vec![(*tree.cast::<pg_sys::RenameStmt>()).relation],
                T_CreatePolicyStmt => vec![(*tree.cast::<pg_sys::CreatePolicyStmt>()).table],
                T_AlterPolicyStmt => vec![(*tree.cast::<pg_sys::AlterPolicyStmt>()).table],
                // A CreateForeignTableStmt starts with a CreateStmt.
                T_CreateStmt | T_CreateForeignTableStmt => {
                    let create = &*tree.cast::<pg_sys::CreateStmt>();
                    if create.partbound.is_null() { Vec::new() } else { items(create.inhRelations).collect() }
                }
                T_DropStmt => {
                    let drop = &*tree.cast::<pg_sys::DropStmt>();
                    if drop.removeType != ObjectType::OBJECT_POLICY {
                        return Vec::new();
                    }
                    // A policy is named by its table's qualified name, followed by its own.
                    let table_of = |policy: *mut List| {
                        pg_sys::makeRangeVarFromNameList(pg_sys::list_delete_last(pg_sys::list_copy(policy)))
                    };
                    items(drop.objects).map(table_of).collect()
                }
                _ => Vec::new(),
            }
        }
    }
}

/// The roles that a list names, but for PUBLIC. A role that does not exist is left to the command to complain of.
///
/// # Safety
/// The list is of RoleSpec.
unsafe fn roles(list: *mut List) -> Vec<Role> {
    let roles = unsafe { items(list).map(|role| Role(pg_sys::get_rolespec_oid(role, true))) };
    roles.filter(|&role| role != Role::PUBLIC).collect()
}
