//! What must stay true of a table for rows that were formed for it to be safe to store.

use pgrx::PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Oid, Relation};

use crate::pg::catalog::relation::relation_name;
use crate::pg::catalog::{cache, system};
use crate::pg::runtime::failure::Failure;
use crate::pg::values::fields::altered_in_use;
use crate::pg::values::name::name_at;

pub(super) struct Shape {
    /// With those that were dropped.
    columns: Vec<Column>,
    /// The count of invalidations when it was last compared with the table.
    compared_at: u64,
}

#[derive(PartialEq)]
struct Column {
    of: Oid,
    is_required: bool,
}

impl Shape {
    /// # Safety
    /// The table is open.
    pub unsafe fn of(table: Relation) -> Self {
        let compared_at = cache::invalidations();
        // The copy keeps NOT NULL, and is freed with this.
        let copy =
            unsafe { PgTupleDesc::from_pg_is_copy(pg_sys::CreateTupleDescCopyConstr((*table).rd_att)) };
        let columns =
            copy.iter().map(|column| Column { of: column.atttypid, is_required: column.attnotnull });
        Self { columns: columns.collect(), compared_at }
    }

    /// Raises an error if the table's columns have changed, or its indexes are no longer these. An index that another
    /// session is building does not count, since that waits for this transaction.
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

    /// Raises an error for a null in a column that is NOT NULL. Compiled code would read past it.
    pub fn require_values(&self, table: Oid, nulls: &[bool]) {
        let lacks_value = |(column, &is_null): (&Column, &bool)| column.is_required && is_null;
        if let Some(at) = self.columns.iter().zip(nulls).position(lacks_value) {
            // SAFETY: a catalog lookup, which returns a C string.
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
