//! What VACUUM and ANALYZE last found in the partitions of a table.

use pgrx::pg_sys::{self, Oid};

use super::catalogs::{class_of, width_of};

#[derive(Default)]
pub(super) struct Size {
    pub pages: f64,
    pub visible_pages: f64,
    pub rows: f64,
    pub rows_in_inbox: f64,
    /// For each column of the table in turn, where its statistics are, if it has any.
    pub columns: Vec<Option<Analyzed>>,
}

/// A column that has statistics.
#[derive(Clone, Copy)]
pub(super) struct Analyzed {
    pub table: Oid,
    pub column: i16,
    pub width: i32,
}

impl Size {
    pub fn of(table: Oid, partitions: impl Iterator<Item = Oid>, inbox: Option<Oid>) -> Self {
        let mut size = Self::default();
        let mut largest = None;
        let mut most_rows = 0.0;
        for partition in partitions {
            let Some((class, _)) = class_of(partition) else { continue };
            let rows = f64::from(class.reltuples).max(0.0);
            size.pages += f64::from(class.relpages.max(0));
            size.visible_pages += f64::from(class.relallvisible);
            size.rows += rows;
            if Some(partition) == inbox {
                size.rows_in_inbox = rows;
            }
            if rows > most_rows {
                most_rows = rows;
                largest = Some(partition);
            }
        }
        let width = class_of(table).map_or(0, |(class, _)| class.relnatts);
        size.columns = (1..=width).map(|column| Analyzed::find(table, column, largest)).collect();
        size
    }
}

impl Analyzed {
    /// Autovacuum never analyzes a partitioned table. Until something else does, its largest partition stands for it.
    fn find(table: Oid, column: i16, largest: Option<Oid>) -> Option<Self> {
        if let Some(width) = width_of(table, column, true) {
            return Some(Self { table, column, width });
        }
        let partition = largest?;
        // SAFETY: these are catalog lookups, and the table has a name for each column that it ever had.
        let column = unsafe { pg_sys::get_attnum(partition, pg_sys::get_attname(table, column, false)) };
        Some(Self { table: partition, column, width: width_of(partition, column, false)? })
    }
}
