//! Finds what a unique index has in the way of a row.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, InvalidTransactionId, Oid, Relation};

use super::row_writer::{OpenIndex, RowWriter};
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::transaction;
use crate::pg::storage::heap::{Ctid, ctid_in, is_visible};
use crate::pg::values::fields::Fields;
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
    /// The id of the transaction or subtransaction.
    pub fn id(&self) -> u32 {
        self.transaction.into()
    }

    /// Waits until the transaction has ended.
    pub fn wait_out(self) {
        let operation = pg_sys::XLTW_Oper::XLTW_None;
        // SAFETY: XactLockTableWait takes the id of any other transaction.
        unsafe { server!(XactLockTableWait(self.transaction, null_mut(), null_mut(), operation)) }
    }
}

impl RowWriter {
    /// Finds what is in the way of a row in a unique index, committed or not. It does not wait. A row that is there to
    /// stay comes before any that is pending.
    pub fn conflict(&mut self, index: Oid, row: &Fields) -> Option<Conflict> {
        self.conflicts(index, row).into_iter().min_by_key(|conflict| matches!(conflict, Conflict::Pending(_)))
    }

    /// Finds all that has the key of a row in a unique index, committed or not. It does not wait.
    pub fn conflicts(&mut self, index: Oid, row: &Fields) -> Vec<Conflict> {
        let mut dirty = pg_sys::SnapshotData {
            snapshot_type: pg_sys::SnapshotType::SNAPSHOT_DIRTY,
            ..Default::default()
        };
        let dirty = &raw mut dirty;
        let mut conflicts = Vec::new();
        // SAFETY: the steps are those of the server's check_exclusion_or_unique_constraint and ExecCheckTupleVisible.
        self.with_open_table(|writer, table| unsafe {
            let Some(key) = writer.form_unique_key(index, row) else { return };
            writer.find_key(index, key, dirty, |fields| {
                // The scan notes in a dirty snapshot which transaction, if any, is still writing the row.
                let pending =
                    [(*dirty).xmin, (*dirty).xmax].into_iter().find(|&id| id != InvalidTransactionId);
                let ctid = ctid_in(writer.found_slot);
                conflicts.push(match pending {
                    Some(transaction) => Conflict::Pending(Writer { transaction }),
                    None => Conflict::Row { fields, ctid, is_too_new: writer.is_found_too_new(table) },
                });
                false
            });
        });
        conflicts
    }

    /// Checks a row that this transaction has entered in a unique index, as a deferred constraint would: it waits for
    /// what is in the row's way, and raises a unique violation if that stays.
    pub fn check_again(&mut self, index: Oid, row: &Fields, place: Ctid) {
        // SAFETY: the steps are those of the server's unique_key_recheck.
        self.with_open_table(|writer, table| unsafe {
            let Some(key) = writer.form_unique_key(index, row) else { return };
            let OpenIndex { relation, info } = writer.opened_index(index);
            let mut values = [pg_sys::Datum::null(); pg_sys::INDEX_MAX_KEYS as usize];
            let mut nulls = [true; pg_sys::INDEX_MAX_KEYS as usize];
            for (at, value) in key.into_iter().enumerate() {
                values[at] = value.unwrap_or(pg_sys::Datum::null());
                nulls[at] = value.is_none();
            }
            let check = pg_sys::IndexUniqueCheck::UNIQUE_CHECK_EXISTING;
            let mut place = place.pointer();
            server!(index_insert(
                relation,
                values.as_mut_ptr(),
                nulls.as_mut_ptr(),
                &raw mut place,
                table,
                check,
                false,
                info
            ));
        });
    }

    /// The key that a unique index holds for a row. `None` if no other row can be in its way there.
    ///
    /// # Safety
    /// The table is open.
    unsafe fn form_unique_key(&self, index: Oid, row: &Fields) -> Option<Vec<Option<pg_sys::Datum>>> {
        let nulls_are_equal = unsafe { (*self.opened_index(index).info).ii_NullsNotDistinct };
        unsafe { self.form_index_key(index, row) }
            .filter(|key| nulls_are_equal || key.iter().all(Option::is_some))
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

    /// A number that is the same for rows which are in each other's way in a unique index. `None` if no other row can
    /// be in this one's way.
    pub fn hash(&mut self, index: Oid, row: &Fields) -> Option<u32> {
        // SAFETY: each value of the key is of the type that its operator class takes.
        self.with_open_table(|writer, _| unsafe {
            let relation = writer.opened_index(index).relation;
            let key = writer.form_unique_key(index, row)?;

            let mut hash: i64 = 0;
            for (column, datum) in key.into_iter().enumerate() {
                let mut of = *(*relation).rd_opcintype.add(column);
                // A class for any enum, array or range leaves the type to the index.
                if pg_sys::get_typtype(of) as u8 == pg_sys::TYPTYPE_PSEUDO {
                    of = pg_sys::SPI_gettypeid((*relation).rd_att, column as i32 + 1);
                }
                let of = Type::new(of, *(*relation).rd_indcollation.add(column));
                let column_hash = datum.and_then(|datum| of.hash_of_datum(datum)).unwrap_or(0);
                hash = hash.rotate_left(7) ^ column_hash;
            }
            Some(hash as u32)
        })
    }
}
