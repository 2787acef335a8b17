//! Inserts, updates and deletes single rows.

use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::{self, Oid, TM_Result};

use super::row_writer::RowWriter;
use super::triggers::Event;
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::failure::Failure;
use crate::pg::storage::writing_command::WritingCommand;
use crate::pg::values::fields::Fields;

impl RowWriter {
    pub fn insert(&mut self, row: &Fields, moment: WritingCommand) {
        // SAFETY: as in the server's ExecSimpleRelationInsert.
        self.open(|this, relation| unsafe {
            let tuple = this.before(Event::Insert, None, Some(row));
            server!(heap_insert(relation, tuple, moment.command, 0, null_mut()));
            this.after(Event::Insert, null_mut(), this.enter_in_indexes(tuple, false));
        });
    }

    /// Inserts a row that is on disk and seen by all at once, and stays whether or not this transaction commits. If it
    /// `is_withdrawn`, it stays only if that does not.
    pub fn insert_for_good(&mut self, row: &Fields, is_withdrawn: bool) {
        // SAFETY: as in `insert`. A frozen row needs no commit.
        self.open(|this, relation| unsafe {
            let tuple = this.before(Event::Insert, None, Some(row));
            let command = pg_sys::GetCurrentCommandId(true);
            server!(heap_insert(relation, tuple, command, pg_sys::HEAP_INSERT_FROZEN as i32, null_mut()));
            this.after(Event::Insert, null_mut(), this.enter_in_indexes(tuple, false));
            if is_withdrawn {
                this.before(Event::Delete, Some(row), None);
                server!(simple_heap_delete(relation, &raw mut (*tuple).t_self));
                this.after(Event::Delete, &raw mut (*tuple).t_self, null_mut());
            }
            pg_sys::XLogFlush(pg_sys::XactLastRecEnd);
        });
    }

    /// Updates or deletes a row that is exactly `old`, and says whether there was one. It is found by an index
    /// that has every row. The caller keeps other sessions from writing it.
    pub fn change(&mut self, index: Oid, old: &Fields, new: Option<&Fields>, moment: WritingCommand) -> bool {
        // SAFETY: as in the server's ExecSimpleRelationUpdate and ExecSimpleRelationDelete.
        self.open(|this, relation| unsafe {
            let is_it = |fields: Fields| fields == *old && !this.is_written_since(moment);
            let Some(mut place) = this.find(index, old, &raw mut pg_sys::SnapshotSelfData, is_it) else {
                return false;
            };
            let (place, command) = (&raw mut place, moment.command);
            let mut failure = pg_sys::TM_FailureData::default();
            let Some(new) = new else {
                this.before(Event::Delete, Some(old), None);
                require(server!(heap_delete(
                    relation,
                    place,
                    command,
                    null_mut(),
                    true,
                    &raw mut failure,
                    false
                )));
                this.after(Event::Delete, place, null_mut());
                return true;
            };
            let tuple = this.before(Event::Update, Some(old), Some(new));
            let mut mode = 0;
            let (failure, mode) = (&raw mut failure, &raw mut mode);
            #[cfg(feature = "pg15")]
            require(server!(heap_update(relation, place, tuple, command, null_mut(), true, failure, mode)));
            #[cfg(not(feature = "pg15"))]
            require(server!(heap_update(
                relation,
                place,
                tuple,
                command,
                null_mut(),
                true,
                failure,
                mode,
                &mut 0
            )));
            this.after(Event::Update, place, this.enter_in_indexes(tuple, true));
            true
        })
    }

    /// Enters the given row, which was just stored, in the indexes. Returns those that must check it later.
    unsafe fn enter_in_indexes(&self, tuple: pg_sys::HeapTuple, is_update: bool) -> *mut pg_sys::List {
        unsafe {
            let (target, slot, state) = (self.target, self.given, self.state);
            ((*slot).tts_tid, (*slot).tts_tableOid) = ((*tuple).t_self, self.table);
            if u32::from((*(*tuple).t_data).t_infomask2) & pg_sys::HEAP_ONLY_TUPLE != 0 {
                return null_mut();
            }
            #[cfg(feature = "pg15")]
            return server!(ExecInsertIndexTuples(
                target,
                slot,
                state,
                is_update,
                false,
                null_mut(),
                null_mut()
            ));
            #[cfg(not(feature = "pg15"))]
            return server!(ExecInsertIndexTuples(
                target,
                slot,
                state,
                is_update,
                false,
                null_mut(),
                null_mut(),
                false
            ));
        }
    }

    /// Of the row that was found. Under a deferred constraint its twin may be.
    unsafe fn is_written_since(&self, moment: WritingCommand) -> bool {
        unsafe {
            let header = self.header();
            let is_frozen = u32::from((*header).t_infomask) & pg_sys::HEAP_XMIN_COMMITTED != 0;
            !is_frozen
                && pg_sys::TransactionIdIsCurrentTransactionId((*header).t_choice.t_heap.t_xmin)
                && pg_sys::HeapTupleHeaderGetCmin(header) >= moment.command
        }
    }
}

fn require(result: TM_Result::Type) {
    if result != TM_Result::TM_Ok {
        Failure::new(ERRCODE_T_R_SERIALIZATION_FAILURE, "could not serialize access due to concurrent update")
            .hint("Retry the transaction.")
            .raise()
    }
}
