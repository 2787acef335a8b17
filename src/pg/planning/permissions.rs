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

pub(in crate::pg) struct Permissions {
    pub required: AclMode,
    /// The role that must have them: the caller, or the owner of a view.
    pub role: Role,
    selected: *mut Bitmapset,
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

    /// `None` for an entry that needs none, such as a partition that is reached through its table.
    ///
    /// # Safety
    /// The entry is one of these.
    pub unsafe fn permissions(self, entry: &RangeTblEntry) -> Option<Permissions> {
        #[cfg(feature = "pg15")]
        let holder = Some(entry).filter(|entry| entry.rtekind == pg_sys::RTEKind::RTE_RELATION)?;
        #[cfg(not(feature = "pg15"))]
        let holder = unsafe {
            let position = (entry.perminfoindex as i32).checked_sub(1).filter(|&position| position >= 0)?;
            &*pg_sys::list_nth(self.permissions, position).cast::<pg_sys::RTEPermissionInfo>()
        };
        let role =
            Some(Role(holder.checkAsUser)).filter(|&role| role != Role::PUBLIC).unwrap_or_else(Role::current);
        (holder.requiredPerms != 0).then_some(Permissions {
            required: holder.requiredPerms,
            role,
            selected: holder.selectedCols,
        })
    }
}

impl Permissions {
    /// Whether the statement reads the column of this number, which is negative for a system column.
    pub fn reads(&self, column: i32) -> bool {
        // SAFETY: the set is null or valid for as long as its statement.
        unsafe { pg_sys::bms_is_member(column - pg_sys::FirstLowInvalidHeapAttributeNumber, self.selected) }
    }
}
