//! The tables whose owner, schema, grants, policies or partitions a command may change.

use pgrx::pg_sys::{self, GrantTargetType, List, NodeTag, ObjectType, Oid, RangeVar};

use super::command::Command;
use crate::pg::catalog::roles::Role;
use crate::pg::values::nodes::{items, relation_named};

/// As the command's names resolve now. It takes no lock.
pub enum Reach {
    Tables(Vec<Oid>),
    /// All tables in these schemas.
    Schemas(Vec<Oid>),
    /// All tables that have grants or policies for these roles.
    Roles(Vec<Role>),
}

impl Command {
    pub fn reach(&self) -> Reach {
        // SAFETY: each list is of the nodes that the grammar puts there.
        unsafe {
            if let Some(owned) = self.node::<pg_sys::DropOwnedStmt>(NodeTag::T_DropOwnedStmt) {
                return Reach::Roles(roles(owned.roles));
            }
            if let Some(grant) =
                self.grant().filter(|grant| grant.targtype == GrantTargetType::ACL_TARGET_ALL_IN_SCHEMA)
            {
                let schema = |name: *mut pg_sys::String| pg_sys::LookupExplicitNamespace((*name).sval, true);
                return Reach::Schemas(items(grant.objects).map(schema).collect());
            }
            Reach::Tables(self.named_tables().into_iter().filter_map(|name| relation_named(name)).collect())
        }
    }

    /// Whether it grants privileges on tables.
    pub fn is_grant(&self) -> bool {
        self.grant().is_some_and(|grant| grant.is_grant)
    }

    fn grant(&self) -> Option<&mut pg_sys::GrantStmt> {
        let grant = self.node::<pg_sys::GrantStmt>(NodeTag::T_GrantStmt)?;
        (grant.objtype == ObjectType::OBJECT_TABLE).then_some(grant)
    }

    unsafe fn named_tables(&self) -> Vec<*mut RangeVar> {
        use NodeTag::*;
        unsafe {
            match (*self.0).type_ {
                T_GrantStmt => self.grant().map_or_else(Vec::new, |grant| items(grant.objects).collect()),
                T_AlterTableStmt => vec![(*self.0.cast::<pg_sys::AlterTableStmt>()).relation],
                T_AlterObjectSchemaStmt => vec![(*self.0.cast::<pg_sys::AlterObjectSchemaStmt>()).relation],
                T_RenameStmt => vec![(*self.0.cast::<pg_sys::RenameStmt>()).relation],
                T_CreatePolicyStmt => vec![(*self.0.cast::<pg_sys::CreatePolicyStmt>()).table],
                T_AlterPolicyStmt => vec![(*self.0.cast::<pg_sys::AlterPolicyStmt>()).table],
                // The one for a foreign table starts with the other.
                T_CreateStmt | T_CreateForeignTableStmt => {
                    let create = &*self.0.cast::<pg_sys::CreateStmt>();
                    if create.partbound.is_null() { Vec::new() } else { items(create.inhRelations).collect() }
                }
                T_DropStmt
                    if (*self.0.cast::<pg_sys::DropStmt>()).removeType == ObjectType::OBJECT_POLICY =>
                {
                    let table_of = |policy: *mut List| {
                        pg_sys::makeRangeVarFromNameList(pg_sys::list_delete_last(pg_sys::list_copy(policy)))
                    };
                    items((*self.0.cast::<pg_sys::DropStmt>()).objects).map(table_of).collect()
                }
                _ => Vec::new(),
            }
        }
    }
}

/// A role that does not exist is left to the command to complain of.
unsafe fn roles(list: *mut List) -> Vec<Role> {
    let roles = unsafe { items(list).map(|role| Role(pg_sys::get_rolespec_oid(role, true))) };
    roles.filter(|&role| role != Role::PUBLIC).collect()
}
