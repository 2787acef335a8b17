//! What must stay true of a table for rows that were formed for it to be safe to store.

use pgrx::PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Oid, Relation};

use crate::pg::catalog::relation::relation_name;
use crate::pg::catalog::{cache, system};
use crate::pg::runtime::failure::Failure;
use crate::pg::values::fields::altered_in_use;
use crate::pg::values::name::name_at;

/// The columns of a table, as a writer last saw them.
pub(super) struct Shape {
    /// Every column, including those that were dropped.
    columns: Vec<Column>,
    /// The count of invalidations when the shape was last compared with the table.
    compared_at: u64,
}

#[derive(PartialEq)]
struct Column {
    type_oid: Oid,
    is_not_null: bool,
}

impl Shape {
    /// # Safety
    /// The table is open.
    pub unsafe fn of(table: Relation) -> Self {
        let compared_at = cache::invalidations();
        // This kind of copy keeps NOT NULL. It is freed when `copy` is dropped.
        let copy =
            unsafe { PgTupleDesc::from_pg_is_copy(pg_sys::CreateTupleDescCopyConstr((*table).rd_att)) };
        let columns =
            copy.iter().map(|column| Column { type_oid: column.atttypid, is_not_null: column.attnotnull });
        Self { columns: columns.collect(), compared_at }
    }

    /// Raises an error if the table's columns have changed, or its indexes are no longer these. An index that another
    /// session is building does not count, since the build waits for this transaction.
    ///
    /// # Safety
    /// The table is open.
    pub unsafe fn require_same(&mut self, table: Relation, indexes: &[Oid]) {
        if self.compared_at == cache::invalidations() {
            return;
        }

        let now = unsafe { Self::of(table) };
        let read = |entry: &system::Entry| (entry.oid(c"indexrelid"), entry.flag(c"indisvalid"));
        let present = system::INDEXES.all(&[unsafe { (*table).rd_id }], read);
        let is_any_new = present.iter().any(|(index, is_valid)| *is_valid && !indexes.contains(index));
        let is_any_gone = indexes.iter().any(|wanted| present.iter().all(|(index, _)| index != wanted));
        if now.columns != self.columns || is_any_new || is_any_gone {
            altered_in_use().raise()
        }
        *self = now;
    }

    /// Raises an error for a null in a column that is NOT NULL. Code that the JIT has compiled
    /// would take it for a value, and read past it.
    pub fn require_values(&self, table: Oid, nulls: &[bool]) {
        let lacks_value = |(column, &is_null): (&Column, &bool)| column.is_not_null && is_null;
        if let Some(at) = self.columns.iter().zip(nulls).position(lacks_value) {
            // SAFETY: get_attname is a catalog lookup that returns a C string.
            let column =
                unsafe { name_at(pg_sys::get_attname(table, at as i16 + 1, false)) }.expect("it exists");
            let table = relation_name(table);
            Failure::new(
                ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                format!("sbp has no value for column \"{column}\" of {table}"),
            )
            .hint(format!("ALTER TABLE {table} ALTER {} DROP NOT NULL.", column.quoted()))
            .raise()
        }
    }
}
