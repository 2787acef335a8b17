//! The executor's state for writing one table, which is opened and closed around each row.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, NodeTag, Oid, ResultRelInfo, TupleTableSlot};

use super::shape::Shape;
use crate::pg::query::firing::{Fire, Firing, triggers_of};
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::locks::Lock;
use crate::pg::storage::heap::open_heap;
use crate::pg::values::fields::{Field, Fields};
use crate::pg::values::nodes::make;

const LOCK: Lock = Lock::RowExclusive;

/// It lasts as long as the memory context that it was made in. It holds nothing open between two calls,
/// since nothing would tell it that the statement has ended. So the server would let a function alter the table
/// meanwhile, and each call checks that none has.
pub struct RowWriter {
    pub(super) table: Oid,
    pub(super) columns: Vec<Field>,
    indexes: Vec<Oid>,
    shape: Shape,
    pub(super) is_watched: bool,
    pub(super) state: *mut pg_sys::EState,
    pub(super) target: *mut pg_sys::ResultRelInfo,
    /// For a row that the caller gave, and for one in the table.
    pub(super) given: *mut TupleTableSlot,
    pub(super) found: *mut TupleTableSlot,
}

impl RowWriter {
    /// Rows are given as these columns, and the others are NULL.
    pub fn new(table: Oid, fields: Vec<Field>) -> Self {
        // SAFETY: as in the server's logical replication worker. The slots have a copy of the descriptor, which
        // no resource owner tracks.
        unsafe {
            let relation = open_heap(table, LOCK);
            for field in &fields {
                field.require_in((*relation).rd_att);
            }
            let state = pg_sys::CreateExecutorState();
            let outer = pg_sys::MemoryContextSwitchTo((*state).es_query_cxt);
            let target = make::<pg_sys::ResultRelInfo>(NodeTag::T_ResultRelInfo);
            pg_sys::InitResultRelInfo(target, relation, 0, null_mut(), 0);
            server!(ExecOpenIndices(&raw mut *target, false));
            Firing::of(Fire::Always).apply(target);
            let is_watched = prepare_triggers(target);
            let columns = pg_sys::CreateTupleDescCopyConstr((*relation).rd_att);
            let slot = |kind| pg_sys::MakeSingleTupleTableSlot(columns, kind);
            let (given, found) =
                (slot(&raw const pg_sys::TTSOpsHeapTuple), slot(&raw const pg_sys::TTSOpsBufferHeapTuple));
            target.ri_TrigOldSlot = slot(&raw const pg_sys::TTSOpsBufferHeapTuple);
            pg_sys::MakePerTupleExprContext(state);
            pg_sys::MemoryContextSwitchTo(outer);
            let indexes =
                (0..target.ri_NumIndices as usize).map(|at| (**target.ri_IndexRelationDescs.add(at)).rd_id);
            let direct = Self {
                table,
                columns: fields,
                shape: Shape::of(relation),
                is_watched,
                indexes: indexes.collect(),
                state,
                target,
                given,
                found,
            };
            direct.close();
            direct
        }
    }

    /// Whether the user has triggers on its table that fire.
    pub fn is_watched(&self) -> bool {
        self.is_watched
    }

    /// Frees it before its memory context ends.
    pub fn free(self) {
        // SAFETY: it has nothing open.
        unsafe { pg_sys::FreeExecutorState(self.state) }
    }

    /// Runs `work` as a statement of its own, at whose end the triggers of constraints fire.
    pub fn in_statement(mut self, work: impl FnOnce(&mut Self)) {
        // SAFETY: as in the server's logical replication worker. After an error the abort ends the statement.
        unsafe {
            pg_sys::AfterTriggerBeginQuery();
            work(&mut self);
            server!(AfterTriggerEndQuery(self.state));
            pg_sys::ExecResetTupleTable((*self.state).es_tupleTable, false);
            pg_sys::ExecCloseResultRelations(self.state);
        }
        self.free();
    }

    pub(super) fn open<T>(&mut self, work: impl FnOnce(&Self, pg_sys::Relation) -> T) -> T {
        // SAFETY: the locks have been held since `new`, so only this session can have altered the table.
        unsafe {
            let target = &mut *self.target;
            target.ri_RelationDesc = open_heap(self.table, LOCK);
            self.shape.require_same(target.ri_RelationDesc, &self.indexes);
            for (at, &index) in self.indexes.iter().enumerate() {
                *target.ri_IndexRelationDescs.add(at) = pg_sys::index_open(index, LOCK as i32);
                (**target.ri_IndexRelationInfo.add(at)).ii_AmCache = null_mut();
            }
            let scratch = (*(*self.state).es_per_tuple_exprcontext).ecxt_per_tuple_memory;
            let outer = pg_sys::MemoryContextSwitchTo(scratch);
            let result = work(self, target.ri_RelationDesc);
            self.close();
            pg_sys::MemoryContextSwitchTo(outer);
            pg_sys::MemoryContextReset(scratch);
            result
        }
    }

    unsafe fn close(&self) {
        unsafe {
            let target = &*self.target;
            [self.given, self.found, target.ri_TrigOldSlot]
                .into_iter()
                .for_each(|it| _ = pg_sys::ExecClearTuple(it));
            (0..self.indexes.len())
                .for_each(|at| pg_sys::RelationClose(*target.ri_IndexRelationDescs.add(at)));
            pg_sys::RelationClose(target.ri_RelationDesc);
        }
    }

    pub(super) unsafe fn opened(&self, index: Oid) -> (pg_sys::Relation, *mut pg_sys::IndexInfo) {
        let at = self.indexes.iter().position(|&it| it == index).expect("the index is the table's");
        unsafe {
            (*(*self.target).ri_IndexRelationDescs.add(at), *(*self.target).ri_IndexRelationInfo.add(at))
        }
    }

    /// Puts a row in the slot for those that are given.
    pub(super) unsafe fn give(&self, row: &Fields) -> pg_sys::HeapTuple {
        unsafe {
            let tuple = self.form(row);
            pg_sys::ExecStoreHeapTuple(tuple, self.given, false);
            tuple
        }
    }

    pub(super) unsafe fn form(&self, row: &Fields) -> pg_sys::HeapTuple {
        unsafe {
            let columns = (*self.given).tts_tupleDescriptor;
            let count = (*columns).natts as usize;
            let (mut values, mut nulls) = (vec![Datum::null(); count], vec![true; count]);
            let mut buffers = vec![Vec::new(); row.len()];
            for ((column, field), buffer) in self.columns.iter().zip(row).zip(&mut buffers) {
                let (Some(field), at) = (field, column.number as usize - 1) else { continue };
                (values[at], nulls[at]) = (column.of.datum(field.value(), buffer), false);
            }
            self.shape.require_values(self.table, &nulls);
            pg_sys::heap_form_tuple(columns, values.as_mut_ptr(), nulls.as_mut_ptr())
        }
    }
}

/// Readies the user's triggers that are to fire, and says whether there are any.
///
/// # Safety
/// The table has its own copy of its triggers.
unsafe fn prepare_triggers(table: &mut ResultRelInfo) -> bool {
    let mut is_watched = false;
    for trigger in unsafe { triggers_of(table) } {
        if !trigger.tgisinternal && trigger.tgenabled as u8 != pg_sys::TRIGGER_DISABLED {
            // An update sets every column, so UPDATE OF names one of them.
            trigger.tgnattr = 0;
            is_watched = true;
        }
    }
    is_watched
}
