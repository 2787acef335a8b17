//! Finds what a unique index has in the way of a row.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, InvalidTransactionId, Oid, Relation};

use super::row_writer::RowWriter;
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::transaction;
use crate::pg::storage::heap::{Ctid, ctid_in, is_visible};
use crate::pg::values::fields::{Fields, Owned};
use crate::pg::values::types::Type;

/// What a unique index has in the way of a row.
pub enum Conflict {
    /// A row that another transaction is inserting or deleting.
    Pending(Writer),
    /// A row that is committed, or is this transaction's own.
    Row {
        fields: Fields,
        ctid: Ctid,
        /// Whether the row is hidden from this transaction, which keeps one snapshot throughout.
        is_too_new: bool,
    },
}

/// Another transaction that is writing a row.
pub struct Writer {
    transaction: pg_sys::TransactionId,
}

impl Writer {
    /// Waits until the transaction has ended.
    pub fn wait_out(self) {
        let operation = pg_sys::XLTW_Oper::XLTW_None;
        // SAFETY: XactLockTableWait takes the id of any other transaction.
        unsafe { server!(XactLockTableWait(self.transaction, null_mut(), null_mut(), operation)) }
    }
}

impl RowWriter {
    /// Finds what is in the way of a row in a unique index, committed or not. It does not wait.
    pub fn conflict(&mut self, index: Oid, row: &Fields) -> Option<Conflict> {
        let mut dirty = pg_sys::SnapshotData {
            snapshot_type: pg_sys::SnapshotType::SNAPSHOT_DIRTY,
            ..Default::default()
        };
        let dirty = &raw mut dirty;
        // SAFETY: the steps are those of the server's check_exclusion_or_unique_constraint and ExecCheckTupleVisible.
        self.with_open_table(|writer, table| unsafe {
            let nulls_are_equal = (*writer.opened_index(index).info).ii_NullsNotDistinct;
            let key = writer.form_index_key(index, row)?;
            if !nulls_are_equal && key.iter().any(Option::is_none) {
                return None;
            }

            let mut conflict = None;
            writer.find_same_key(index, row, dirty, |fields| {
                // The scan notes in a dirty snapshot which transaction, if any, is still writing the row.
                let pending =
                    [(*dirty).xmin, (*dirty).xmax].into_iter().find(|&id| id != InvalidTransactionId);
                let ctid = ctid_in(writer.found_slot);
                let is_too_new = writer.is_found_too_new(table);
                conflict = Some(match pending {
                    Some(transaction) => Conflict::Pending(Writer { transaction }),
                    None => Conflict::Row { fields, ctid, is_too_new },
                });
                true
            });
            conflict
        })
    }

    /// Whether this transaction keeps one snapshot throughout, which hides the row that was found.
    ///
    /// # Safety
    /// The table is open, and one of its rows is in `found_slot`.
    unsafe fn is_found_too_new(&self, table: Relation) -> bool {
        unsafe {
            let snapshot = pg_sys::GetActiveSnapshot();
            transaction::keeps_its_snapshot()
                && !pg_sys::TransactionIdIsCurrentTransactionId((*self.found_header()).t_choice.t_heap.t_xmin)
                && !is_visible(table, self.found_slot, snapshot)
        }
    }

    /// A number that is the same for rows which are in each other's way in a unique index.
    pub fn hash(&mut self, index: Oid, row: &Fields) -> u32 {
        // SAFETY: each value of the key is of the type that its operator class takes.
        self.with_open_table(|writer, _| unsafe {
            let relation = writer.opened_index(index).relation;
            let key = writer.form_index_key(index, row).unwrap_or_default();

            let mut hash: i64 = 0;
            for (column, datum) in key.into_iter().enumerate() {
                let of = Type::new(
                    *(*relation).rd_opcintype.add(column),
                    *(*relation).rd_indcollation.add(column),
                );
                let column_hash = match datum {
                    Some(datum) if of.is_scalar() => of.hash(Owned::of_datum(of, datum).value()).unwrap_or(0),
                    _ => 0,
                };
                hash = hash.rotate_left(7) ^ column_hash;
            }
            hash as u32
        })
    }
}
