//! The columns that tell where a row of a partitioned table is.

use pgrx::pg_sys;

pub(super) const CTID: i32 = pg_sys::SelfItemPointerAttributeNumber;
pub(super) const TABLEOID: i32 = pg_sys::TableOidAttributeNumber;

/// What tells the partition of a row of one table, besides its `tableoid`.
pub struct Locators {
    /// The number of the column that the table is partitioned by.
    pub partition_key: i64,
    /// The numbers of the columns that are unique across all partitions.
    pub unique_columns: Vec<i64>,
}
