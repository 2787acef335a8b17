//! Inserts, updates and deletes single rows.

use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::{self, CommandId, ItemPointer, Oid, Relation, TM_Result};

use super::row_writer::RowWriter;
use super::triggers::Event;
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::failure::Failure;
use crate::pg::storage::heap::Ctid;
use crate::pg::storage::writing_command::WritingCommand;
use crate::pg::values::fields::Fields;

/// What becomes of a frozen row if the transaction that inserted it commits.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnCommit {
    Stays,
    Goes,
}

/// A row that has been entered in the indexes.
pub struct Entered {
    pub place: Ctid,
    /// The unchecked indexes in which another row may be in its way.
    pub in_doubt: Vec<Oid>,
}

impl Entered {
    /// # Safety
    /// The tuple is stored, and `recheck` is what entering it has returned.
    unsafe fn new(tuple: pg_sys::HeapTuple, unchecked: &[Oid], recheck: *mut pg_sys::List) -> Self {
        let is_in_doubt =
            |&index: &Oid| !recheck.is_null() && unsafe { pg_sys::list_member_oid(recheck, index) };
        let in_doubt = unchecked.iter().copied().filter(is_in_doubt).collect();
        Self { place: Ctid::of(unsafe { (*tuple).t_self }), in_doubt }
    }
}

/// What has become of a row that was to be changed.
pub enum Changed {
    /// There was no such row.
    Missing,
    /// The row is deleted, or its new version needed no index entries.
    Done,
    /// The row's new version was entered in the indexes.
    Indexed(Entered),
}

impl Changed {
    pub fn has_found_row(&self) -> bool {
        !matches!(self, Self::Missing)
    }
}

impl RowWriter {
    /// Inserts a row as if `command` had written it, and returns its place.
    pub fn insert(&mut self, row: &Fields, command: WritingCommand) -> Ctid {
        self.insert_unchecked(row, command, &[]).place
    }

    /// Inserts a row without waiting or failing for what is in its way in the `unchecked` unique indexes. The caller
    /// must see to it that those stay unique.
    pub fn insert_unchecked(&mut self, row: &Fields, command: WritingCommand, unchecked: &[Oid]) -> Entered {
        // SAFETY: the steps are those of the server's ExecSimpleRelationInsert.
        self.with_open_table(|writer, table| unsafe {
            let tuple = writer.fire_before_triggers(Event::Insert, None, Some(row));
            server!(heap_insert(table, tuple, command.id, 0, null_mut()));
            let recheck = writer.insert_index_entries(tuple, Event::Insert, unchecked);
            let entered = Entered::new(tuple, unchecked, recheck);
            writer.queue_after_triggers(Event::Insert, null_mut(), recheck);
            entered
        })
    }

    /// Inserts a row that is on disk and seen by all at once, and stays whether or not this transaction commits.
    pub fn insert_for_good(&mut self, row: &Fields) {
        self.insert_frozen(row, OnCommit::Stays);
    }

    /// Inserts a row as [`Self::insert_for_good`] does, and has this transaction delete it. The row then stays only if
    /// the transaction aborts.
    pub fn insert_unless_committed(&mut self, row: &Fields) {
        self.insert_frozen(row, OnCommit::Goes);
    }

    fn insert_frozen(&mut self, row: &Fields, on_commit: OnCommit) {
        // SAFETY: the steps are those of the server's ExecSimpleRelationInsert. A frozen row needs no commit.
        self.with_open_table(|writer, table| unsafe {
            let tuple = writer.fire_before_triggers(Event::Insert, None, Some(row));
            let command = pg_sys::GetCurrentCommandId(true);
            server!(heap_insert(table, tuple, command, pg_sys::HEAP_INSERT_FROZEN as i32, null_mut()));
            let recheck = writer.insert_index_entries(tuple, Event::Insert, &[]);
            writer.queue_after_triggers(Event::Insert, null_mut(), recheck);

            if on_commit == OnCommit::Goes {
                writer.fire_before_triggers(Event::Delete, Some(row), None);
                server!(simple_heap_delete(table, &raw mut (*tuple).t_self));
                writer.queue_after_triggers(Event::Delete, &raw mut (*tuple).t_self, null_mut());
            }
            pg_sys::XLogFlush(pg_sys::XactLastRecEnd);
        });
    }

    /// Updates a row that is exactly `old`, or deletes it if `new` is `None`. The row is found by `index`, which must
    /// have every row. The caller keeps other sessions from writing it.
    pub fn change(
        &mut self,
        index: Oid,
        old: &Fields,
        new: Option<&Fields>,
        command: WritingCommand,
    ) -> Changed {
        self.change_unchecked(index, old, new, command, &[])
    }

    /// Does as [`Self::change`], and treats the `unchecked` indexes as [`Self::insert_unchecked`] does.
    pub fn change_unchecked(
        &mut self,
        index: Oid,
        old: &Fields,
        new: Option<&Fields>,
        command: WritingCommand,
        unchecked: &[Oid],
    ) -> Changed {
        // SAFETY: the steps are those of the server's ExecSimpleRelationUpdate and ExecSimpleRelationDelete.
        self.with_open_table(|writer, table| unsafe {
            let is_old_row = |fields: Fields| fields == *old && !writer.is_found_written_since(command);
            let snapshot = &raw mut pg_sys::SnapshotSelfData;
            let Some(mut place) = writer.find_same_key(index, old, snapshot, is_old_row) else {
                return Changed::Missing;
            };
            let place = &raw mut place;

            if let Some(new) = new {
                let tuple = writer.fire_before_triggers(Event::Update, Some(old), Some(new));
                update_tuple(table, place, tuple, command.id);
                let recheck = writer.insert_index_entries(tuple, Event::Update, unchecked);
                let changed = if is_hot(tuple) {
                    Changed::Done
                } else {
                    Changed::Indexed(Entered::new(tuple, unchecked, recheck))
                };
                writer.queue_after_triggers(Event::Update, place, recheck);
                changed
            } else {
                writer.fire_before_triggers(Event::Delete, Some(old), None);
                delete_tuple(table, place, command.id);
                writer.queue_after_triggers(Event::Delete, place, null_mut());
                Changed::Done
            }
        })
    }

    /// Enters a row that was just stored in the indexes. Returns the deferred and the unchecked unique indexes in which
    /// another row may be in its way.
    ///
    /// # Safety
    /// The table is open, and the tuple is in `given_slot`.
    unsafe fn insert_index_entries(
        &self,
        tuple: pg_sys::HeapTuple,
        event: Event,
        unchecked: &[Oid],
    ) -> *mut pg_sys::List {
        let Self { estate, target, given_slot: slot, .. } = *self;
        let is_update = matches!(event, Event::Update);
        let is_lenient = !unchecked.is_empty();
        unsafe {
            (*slot).tts_tid = (*tuple).t_self;
            (*slot).tts_tableOid = self.table;
            if is_hot(tuple) {
                return null_mut();
            }
            let mut arbiters = null_mut();
            for &index in unchecked {
                arbiters = pg_sys::lappend_oid(arbiters, index);
            }
            #[cfg(feature = "pg15")]
            return server!(ExecInsertIndexTuples(
                target,
                slot,
                estate,
                is_update,
                is_lenient,
                null_mut(),
                arbiters
            ));
            #[cfg(not(feature = "pg15"))]
            return server!(ExecInsertIndexTuples(
                target,
                slot,
                estate,
                is_update,
                is_lenient,
                null_mut(),
                arbiters,
                false
            ));
        }
    }

    /// Whether this transaction wrote the row that was found at `command` or later. Under a deferred constraint, the
    /// row that is looked for may have such a twin.
    ///
    /// # Safety
    /// There is a row in `found_slot`.
    unsafe fn is_found_written_since(&self, command: WritingCommand) -> bool {
        unsafe {
            let header = self.found_header();
            let is_frozen = u32::from((*header).t_infomask) & pg_sys::HEAP_XMIN_COMMITTED != 0;
            !is_frozen
                && pg_sys::TransactionIdIsCurrentTransactionId((*header).t_choice.t_heap.t_xmin)
                && pg_sys::HeapTupleHeaderGetCmin(header) >= command.id
        }
    }
}

/// Whether a row that was just stored is the new version of a HOT update, which needs no index entries.
///
/// # Safety
/// The tuple is valid.
unsafe fn is_hot(tuple: pg_sys::HeapTuple) -> bool {
    u32::from(unsafe { (*(*tuple).t_data).t_infomask2 }) & pg_sys::HEAP_ONLY_TUPLE != 0
}

/// Replaces the row at `place`, or raises an error if another transaction has changed it.
///
/// # Safety
/// The table is an open heap that has a row at this place, and the tuple was formed for it.
unsafe fn update_tuple(table: Relation, place: ItemPointer, tuple: pg_sys::HeapTuple, command: CommandId) {
    let mut failure = pg_sys::TM_FailureData::default();
    let failure = &raw mut failure;
    let mut mode = 0;
    let mode = &raw mut mode;
    unsafe {
        #[cfg(feature = "pg15")]
        let result = server!(heap_update(table, place, tuple, command, null_mut(), true, failure, mode));
        #[cfg(not(feature = "pg15"))]
        let result =
            server!(heap_update(table, place, tuple, command, null_mut(), true, failure, mode, &mut 0));
        require_ok(result);
    }
}

/// Deletes the row at `place`, or raises an error if another transaction has changed it.
///
/// # Safety
/// The table is an open heap that has a row at this place.
unsafe fn delete_tuple(table: Relation, place: ItemPointer, command: CommandId) {
    let mut failure = pg_sys::TM_FailureData::default();
    let result =
        unsafe { server!(heap_delete(table, place, command, null_mut(), true, &raw mut failure, false)) };
    require_ok(result);
}

fn require_ok(result: TM_Result::Type) {
    if result != TM_Result::TM_Ok {
        Failure::new(ERRCODE_T_R_SERIALIZATION_FAILURE, "could not serialize access due to concurrent update")
            .hint("Retry the transaction.")
            .raise()
    }
}
