//! What the scan node reads from the server's caches of the catalogs.

use pgrx::pg_sys::{self, HeapTuple, Oid, TransactionId};

use crate::pg::values::fields::altered_in_use;

/// The fixed part of a relation's row in `pg_class`, and the transaction that wrote it.
pub(super) fn class_of(relation: Oid) -> Option<(pg_sys::FormData_pg_class, TransactionId)> {
    // SAFETY: the cache holds rows of pg_class.
    unsafe { cached(pg_sys::SysCacheIdentifier::RELOID, relation) }
}

/// A row of `pg_statistic`, which the caller must release, or null.
pub(super) fn statistics(table: Oid, column: i16, is_of_all_partitions: bool) -> HeapTuple {
    let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
    // SAFETY: these are the three keys of that cache.
    unsafe { pg_sys::SearchSysCache3(cache, table.into(), column.into(), is_of_all_partitions.into()) }
}

/// The mean width of a column, if it has statistics.
pub(super) fn width_of(table: Oid, column: i16, is_of_all_partitions: bool) -> Option<i32> {
    // SAFETY: the row is one of pg_statistic.
    let (found, _) =
        unsafe { taken::<pg_sys::FormData_pg_statistic>(statistics(table, column, is_of_all_partitions)) }?;
    Some(found.stawidth)
}

/// The transaction that a snapshot must be newer than to use an index, if there is one.
pub(super) fn usable_after(index: Oid) -> Option<TransactionId> {
    // SAFETY: the cache holds rows of pg_index.
    let (entry, made_by) =
        unsafe { cached::<pg_sys::FormData_pg_index>(pg_sys::SysCacheIdentifier::INDEXRELID, index) }?;
    entry.indcheckxmin.then_some(made_by)
}

/// Whether a transaction had ended when a snapshot was taken.
///
/// # Safety
/// The snapshot is one of a statement.
pub(super) unsafe fn is_seen(transaction: TransactionId, snapshot: pg_sys::Snapshot) -> bool {
    !pg_sys::TransactionIdIsNormal(transaction)
        || !unsafe { pg_sys::XidInMVCCSnapshot(transaction, snapshot) }
}

/// The fixed part of a row of a system cache, and the transaction that wrote it.
///
/// # Safety
/// The cache has one key, and `Form` is how its rows begin.
unsafe fn cached<Form>(cache: pg_sys::SysCacheIdentifier::Type, key: Oid) -> Option<(Form, TransactionId)> {
    unsafe { taken(pg_sys::SearchSysCache1(cache as i32, key.into())) }
}

/// Does as [`cached`], for the result of a search, which it releases.
///
/// # Safety
/// The row is null, or is from a system cache and begins as `Form` does.
unsafe fn taken<Form>(row: HeapTuple) -> Option<(Form, TransactionId)> {
    unsafe {
        let header = row.as_ref()?.t_data;
        let form = header.byte_add((*header).t_hoff.into()).cast::<Form>().read();
        let written_by = pg_sys::htup::HeapTupleHeaderGetXmin(header);
        pg_sys::ReleaseSysCache(row);
        Some((form, written_by))
    }
}

/// Opens a partitioned index, which has no pages and so needs no lock of its own.
///
/// # Safety
/// The index's table is locked. The caller closes the index, or an abort does.
pub(super) unsafe fn open_partitioned(index: Oid) -> pg_sys::Relation {
    let relation = unsafe { pg_sys::RelationIdGetRelation(index) };
    if relation.is_null() {
        altered_in_use().raise()
    }
    relation
}
