//! The executor's state for writing one table, which is opened and closed around each row.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, NodeTag, Oid, ResultRelInfo, TupleTableSlot};

use super::shape::Shape;
use crate::pg::query::firing::{Fire, Firing, triggers_of};
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::locks::Lock;
use crate::pg::storage::heap::{open_heap, open_locked_heap};
use crate::pg::values::fields::{Field, Fields};
use crate::pg::values::nodes::make;

const LOCK: Lock = Lock::RowExclusive;

/// Writes single rows of one table. It lasts as long as the memory context that it was made in.
///
/// A writer holds nothing open between two calls, since nothing would tell it that the statement has ended. The server
/// would therefore let a function alter the table meanwhile, so each call checks that none has.
pub struct RowWriter {
    pub(super) table: Oid,
    /// The columns that the caller's rows consist of.
    columns: Vec<Field>,
    /// The table's indexes, in the order in which `target` has them.
    indexes: Vec<Oid>,
    shape: Shape,
    pub(super) has_user_triggers: bool,
    pub(super) estate: *mut pg_sys::EState,
    pub(super) target: *mut ResultRelInfo,
    /// The slot for a row that the caller gave.
    pub(super) given_slot: *mut TupleTableSlot,
    /// The slot for a row that was found in the table.
    pub(super) found_slot: *mut TupleTableSlot,
}

/// An index of a writer's table, while the table is open.
pub(super) struct OpenIndex {
    pub relation: pg_sys::Relation,
    pub info: *mut pg_sys::IndexInfo,
}

impl RowWriter {
    /// Makes a writer for rows that consist of `fields`. The table's other columns are written as NULL.
    pub fn new(table: Oid, fields: Vec<Field>) -> Self {
        // SAFETY: the state is set up as in the server's logical replication worker. The slots have a copy of the
        // descriptor, which no resource owner tracks.
        unsafe {
            let relation = open_heap(table, LOCK);
            for field in &fields {
                field.require_in((*relation).rd_att);
            }

            let estate = pg_sys::CreateExecutorState();
            let outer = pg_sys::MemoryContextSwitchTo((*estate).es_query_cxt);
            let target = make::<ResultRelInfo>(NodeTag::T_ResultRelInfo);
            pg_sys::InitResultRelInfo(target, relation, 0, null_mut(), 0);
            server!(ExecOpenIndices(&raw mut *target, false));
            Firing::of(Fire::Always).apply(target);
            let has_user_triggers = prepare_triggers(target);

            let descriptor = pg_sys::CreateTupleDescCopyConstr((*relation).rd_att);
            let make_slot = |kind| pg_sys::MakeSingleTupleTableSlot(descriptor, kind);
            let given_slot = make_slot(&raw const pg_sys::TTSOpsHeapTuple);
            let found_slot = make_slot(&raw const pg_sys::TTSOpsBufferHeapTuple);
            target.ri_TrigOldSlot = make_slot(&raw const pg_sys::TTSOpsBufferHeapTuple);
            pg_sys::MakePerTupleExprContext(estate);
            pg_sys::MemoryContextSwitchTo(outer);

            let indexes =
                (0..target.ri_NumIndices as usize).map(|at| (**target.ri_IndexRelationDescs.add(at)).rd_id);
            let writer = Self {
                table,
                columns: fields,
                shape: Shape::of(relation),
                has_user_triggers,
                indexes: indexes.collect(),
                estate,
                target,
                given_slot,
                found_slot,
            };
            writer.close();
            writer
        }
    }

    /// Whether the table has triggers of the user's that fire for this writer.
    pub fn has_user_triggers(&self) -> bool {
        self.has_user_triggers
    }

    /// Frees the writer before its memory context ends.
    pub fn free(self) {
        // SAFETY: a writer has nothing open between two calls.
        unsafe { pg_sys::FreeExecutorState(self.estate) }
    }

    /// Runs `work` as a statement of its own, at whose end the triggers of constraints fire.
    pub fn in_statement(mut self, work: impl FnOnce(&mut Self)) {
        // SAFETY: the steps are those of the server's logical replication worker. After an error the abort ends the
        // statement.
        unsafe {
            pg_sys::AfterTriggerBeginQuery();
            work(&mut self);
            server!(AfterTriggerEndQuery(self.estate));
            pg_sys::ExecResetTupleTable((*self.estate).es_tupleTable, false);
            pg_sys::ExecCloseResultRelations(self.estate);
        }
        self.free();
    }

    /// Runs `work` with the table and its indexes open, in a memory context that is reset afterwards.
    pub(super) fn with_open_table<T>(&mut self, work: impl FnOnce(&Self, pg_sys::Relation) -> T) -> T {
        // SAFETY: the locks have been held since `new`, so only this session can have altered the table.
        unsafe {
            let target = &mut *self.target;
            target.ri_RelationDesc = open_locked_heap(self.table);
            self.shape.require_same(target.ri_RelationDesc, &self.indexes);
            for (at, &index) in self.indexes.iter().enumerate() {
                *target.ri_IndexRelationDescs.add(at) = server!(index_open(index, pg_sys::NoLock as i32));
                (**target.ri_IndexRelationInfo.add(at)).ii_AmCache = null_mut();
            }

            let scratch = (*(*self.estate).es_per_tuple_exprcontext).ecxt_per_tuple_memory;
            let outer = pg_sys::MemoryContextSwitchTo(scratch);
            let result = work(self, target.ri_RelationDesc);
            self.close();
            pg_sys::MemoryContextSwitchTo(outer);
            pg_sys::MemoryContextReset(scratch);
            result
        }
    }

    /// Empties the slots, and closes the table and its indexes. Their locks are kept.
    ///
    /// # Safety
    /// The table is open.
    unsafe fn close(&self) {
        unsafe {
            let target = &*self.target;
            for slot in [self.given_slot, self.found_slot, target.ri_TrigOldSlot] {
                if u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0 {
                    pg_sys::ExecClearTuple(slot);
                }
            }
            for at in 0..self.indexes.len() {
                pg_sys::RelationClose(*target.ri_IndexRelationDescs.add(at));
            }
            pg_sys::RelationClose(target.ri_RelationDesc);
        }
    }

    /// # Safety
    /// The table is open.
    pub(super) unsafe fn opened_index(&self, index: Oid) -> OpenIndex {
        let at = self.indexes.iter().position(|&own| own == index).expect("the index is the table's");
        unsafe {
            OpenIndex {
                relation: *(*self.target).ri_IndexRelationDescs.add(at),
                info: *(*self.target).ri_IndexRelationInfo.add(at),
            }
        }
    }

    /// Reads the writer's columns from a slot.
    ///
    /// # Safety
    /// The slot holds a row of the table.
    pub(super) unsafe fn fields_in(&self, slot: *mut TupleTableSlot) -> Fields {
        self.columns.iter().map(|column| unsafe { column.in_slot(slot) }).collect()
    }

    /// Forms a tuple from a row, and puts it in `given_slot`.
    ///
    /// # Safety
    /// The table is open.
    pub(super) unsafe fn store_given(&self, row: &Fields) -> pg_sys::HeapTuple {
        unsafe {
            let tuple = self.form_tuple(row);
            pg_sys::ExecStoreHeapTuple(tuple, self.given_slot, false);
            tuple
        }
    }

    /// Forms a tuple from a row, in the current memory context.
    ///
    /// # Safety
    /// The table is open.
    pub(super) unsafe fn form_tuple(&self, row: &Fields) -> pg_sys::HeapTuple {
        let descriptor = unsafe { (*self.given_slot).tts_tupleDescriptor };
        let count = unsafe { (*descriptor).natts } as usize;
        let mut values = vec![Datum::null(); count];
        let mut nulls = vec![true; count];
        // The datums that are passed by reference point into these.
        let mut buffers = Vec::new();
        for (column, field) in self.columns.iter().zip(row) {
            let Some(field) = field else { continue };
            let at = column.number as usize - 1;
            let mut buffer = Vec::new();
            values[at] = column.of.datum(field.value(), &mut buffer);
            nulls[at] = false;
            if !column.of.is_word() {
                buffers.push(buffer);
            }
        }

        self.shape.require_values(self.table, &nulls);
        unsafe { pg_sys::heap_form_tuple(descriptor, values.as_mut_ptr(), nulls.as_mut_ptr()) }
    }
}

/// Readies the user's triggers that are to fire, and returns whether there are any.
///
/// # Safety
/// The table has its own copy of its triggers.
unsafe fn prepare_triggers(table: &mut ResultRelInfo) -> bool {
    let mut has_any = false;
    for trigger in unsafe { triggers_of(table) } {
        if !trigger.tgisinternal && trigger.tgenabled as u8 != pg_sys::TRIGGER_DISABLED {
            // An update sets every column, so UPDATE OF names one of them.
            trigger.tgnattr = 0;
            has_any = true;
        }
    }
    has_any
}
