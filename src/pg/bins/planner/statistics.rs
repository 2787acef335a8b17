//! Gives the planner the statistics of a disguised table, which it would look for among those of plain tables.

use pgrx::pg_sys::{self, AclResult, PlannerInfo, RangeTblEntry, VariableStatData};

use super::attempts;
use crate::pg::bins::catalogs;
use crate::pg::catalog::roles::Role;
use crate::pg::planning::permissions::RangeTable;
use crate::pg::runtime::boundary::unguarded;

/// Fills in the statistics of a column, if it has any and its table is disguised. Says whether it did.
///
/// # Safety
/// The planner is calling `get_relation_stats_hook` with these arguments.
pub(in crate::pg) unsafe fn supply(
    root: *mut PlannerInfo,
    entry: *mut RangeTblEntry,
    column: i16,
    data: *mut VariableStatData,
) -> bool {
    let found = attempts::with_scan(
        |scan| scan.entry == entry,
        |scan| {
            let analyzed = (*scan.shape.size.columns.get(usize::try_from(column - 1).ok()?)?)?;
            let may_be_shown =
                || unsafe { (*entry).securityQuals.is_null() && may_read(root, &*entry, column) };
            Some((analyzed, *scan.may_show.entry(column).or_insert_with(may_be_shown)))
        },
    );
    let Some((analyzed, may_be_shown)) = found.flatten() else { return false };
    unsafe {
        (*data).statsTuple =
            catalogs::statistics(analyzed.table, analyzed.column, analyzed.table == (*entry).relid);
        (*data).freefunc = Some(unguarded!(ReleaseSysCache));
        (*data).acl_ok = may_be_shown;
    }
    true
}

/// # Safety
/// The entry is one of the root's query.
unsafe fn may_read(root: *mut PlannerInfo, entry: &RangeTblEntry, column: i16) -> bool {
    unsafe {
        let permissions = RangeTable::of_query(&*(*root).parse).permissions(entry);
        let reader = permissions.map_or(Role::current(), |permissions| permissions.role).oid();
        let select = pg_sys::ACL_SELECT as pg_sys::AclMode;
        pg_sys::pg_class_aclcheck(entry.relid, reader, select) == AclResult::ACLCHECK_OK
            || pg_sys::pg_attribute_aclcheck(entry.relid, column, reader, select) == AclResult::ACLCHECK_OK
    }
}
