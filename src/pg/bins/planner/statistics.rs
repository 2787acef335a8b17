//! Gives the planner the statistics of a disguised table, which it would look for among those of plain tables.

use pgrx::pg_sys::{self, AclResult, HeapTuple, Oid, PlannerInfo, RangeTblEntry, VariableStatData};

use super::attempts::{self, ColumnStatistics};
use crate::pg::bins::shape::Shape;
use crate::pg::catalog::roles::Role;
use crate::pg::planning::permissions::RangeTable;
use crate::pg::runtime::boundary::unguarded;

/// Fills in the statistics of a column, if its table is disguised. Says whether it is.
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
            let known = scan.statistics.iter().find(|known| known.column == column).copied();
            known.unwrap_or_else(|| {
                let located = unsafe { locate(root, &*entry, &scan.shape, column) };
                scan.statistics.push(located);
                located
            })
        },
    );
    let Some(ColumnStatistics { holder, column_in_holder, may_be_shown, .. }) = found else { return false };
    unsafe {
        (*data).statsTuple = search(holder, column_in_holder, holder == (*entry).relid);
        (*data).freefunc = Some(unguarded!(ReleaseSysCache));
        (*data).acl_ok = may_be_shown || (*data).statsTuple.is_null();
    }
    true
}

/// Autovacuum never analyzes a partitioned table. Until something else does, its largest partition stands for it.
///
/// # Safety
/// The entry is one of the root's query.
unsafe fn locate(
    root: *mut PlannerInfo,
    entry: &RangeTblEntry,
    shape: &Shape,
    column: i16,
) -> ColumnStatistics {
    unsafe {
        let may_be_shown = entry.securityQuals.is_null() && may_read(root, entry, column);
        let of_table =
            ColumnStatistics { column, holder: shape.table, column_in_holder: column, may_be_shown };
        let own = search(shape.table, column, true);
        if !own.is_null() {
            pg_sys::ReleaseSysCache(own);
            return of_table;
        }
        if column <= 0 {
            return of_table;
        }
        let holder = shape.size.largest;
        let column_in_holder = pg_sys::get_attnum(holder, pg_sys::get_attname(shape.table, column, false));
        ColumnStatistics { holder, column_in_holder, ..of_table }
    }
}

/// # Safety
/// The entry is one of the root's query.
unsafe fn may_read(root: *mut PlannerInfo, entry: &RangeTblEntry, column: i16) -> bool {
    unsafe {
        let permissions = RangeTable::of_query(&*(*root).parse).permissions(entry);
        let reader = permissions.map_or(Role::current(), |permissions| permissions.role).oid();
        let select = pg_sys::ACL_SELECT as pg_sys::AclMode;
        pg_sys::pg_class_aclcheck(entry.relid, reader, select) == AclResult::ACLCHECK_OK
            || (column > 0
                && pg_sys::pg_attribute_aclcheck(entry.relid, column, reader, select)
                    == AclResult::ACLCHECK_OK)
    }
}

/// A row of `pg_statistic`, which the caller must release, or null.
fn search(table: Oid, column: i16, is_of_all_partitions: bool) -> HeapTuple {
    let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
    // SAFETY: these are the three keys of that cache.
    unsafe { pg_sys::SearchSysCache3(cache, table.into(), column.into(), is_of_all_partitions.into()) }
}
