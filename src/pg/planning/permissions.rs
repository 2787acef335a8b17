//! What the executor will check for an entry of a range table. PostgreSQL 16 moved that out of the entry.

use pgrx::pg_sys::{self, AclMode, Bitmapset, List, RangeTblEntry};

use crate::pg::catalog::roles::Role;

/// The entries of a query or a plan, with their permissions.
#[derive(Clone, Copy)]
pub(in crate::pg) struct RangeTable {
    pub entries: *mut List,
    #[cfg(not(feature = "pg15"))]
    permissions: *mut List,
}

/// The privileges that a statement needs on one relation.
pub(in crate::pg) struct Permissions {
    pub required: AclMode,
    /// The role that must have the privileges: the caller, or the owner of a view.
    pub role: Role,
    selected_columns: *mut Bitmapset,
}

impl RangeTable {
    pub fn of_query(query: &pg_sys::Query) -> Self {
        Self {
            entries: query.rtable,
            #[cfg(not(feature = "pg15"))]
            permissions: query.rteperminfos,
        }
    }

    pub fn of_plan(plan: &pg_sys::PlannedStmt) -> Self {
        Self {
            entries: plan.rtable,
            #[cfg(not(feature = "pg15"))]
            permissions: plan.permInfos,
        }
    }

    /// What the executor will check for an entry. `None` for an entry that needs no privileges, such as a partition
    /// that is reached through its table.
    ///
    /// # Safety
    /// The entry belongs to this range table.
    pub unsafe fn permissions(self, entry: &RangeTblEntry) -> Option<Permissions> {
        #[cfg(feature = "pg15")]
        let info = match entry.rtekind {
            pg_sys::RTEKind::RTE_RELATION => entry,
            _ => return None,
        };
        #[cfg(not(feature = "pg15"))]
        let info = {
            // The index counts from 1, and is 0 for an entry without permissions.
            let position = entry.perminfoindex as i32 - 1;
            if position < 0 {
                return None;
            }
            unsafe { &*pg_sys::list_nth(self.permissions, position).cast::<pg_sys::RTEPermissionInfo>() }
        };
        if info.requiredPerms == 0 {
            return None;
        }

        let check_as = Role(info.checkAsUser);
        let role = if check_as == Role::PUBLIC { Role::current() } else { check_as };
        Some(Permissions { required: info.requiredPerms, role, selected_columns: info.selectedCols })
    }
}

impl Permissions {
    /// Whether the statement reads the column of this number, which is negative for a system column.
    pub fn reads(&self, column: i32) -> bool {
        let member = column - pg_sys::FirstLowInvalidHeapAttributeNumber;
        // SAFETY: the set is null or valid for as long as its statement.
        unsafe { pg_sys::bms_is_member(member, self.selected_columns) }
    }
}
