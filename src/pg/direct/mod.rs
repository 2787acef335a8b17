//! Writes single rows of a plain table without a statement, on behalf of the one that is running.
//!
//! Its indexes and its NOT NULL are kept. Its foreign keys, deferred constraints and ENABLE ALWAYS triggers fire, and
//! their events join those of the running statement. No other trigger, check, policy or privilege applies.

mod shape;
mod triggers;

use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::{self, Datum, ItemPointerData, NodeTag, Oid, TM_Result, TupleTableSlot};

use super::boundary::{guard, server};
use super::firing::{Fire, Firing};
use super::nodes::make;
use super::probe::{Comparison, Search, open_heap};
use super::{Failure, Field, Fields, Lock, Owned, Type, WritingCommand, transaction};
use shape::Shape;
use triggers::Event;

const LOCK: Lock = Lock::RowExclusive;

/// It lasts as long as the memory context that it was made in. It holds nothing open between two calls,
/// since nothing would tell it that the statement has ended. So the server would let a function alter the table
/// meanwhile, and each call checks that none has.
pub struct RowWriter {
    table: Oid,
    columns: Vec<Field>,
    indexes: Vec<Oid>,
    shape: Shape,
    is_watched: bool,
    state: *mut pg_sys::EState,
    target: *mut pg_sys::ResultRelInfo,
    /// For a row that the caller gave, and for one in the table.
    given: *mut TupleTableSlot,
    found: *mut TupleTableSlot,
}

/// What a unique index has in the way of a row.
pub enum Conflict {
    /// One that another transaction is writing.
    Pending(Writer),
    Row {
        fields: Fields,
        place: [u16; 3],
        is_too_new: bool,
    },
}

pub struct Writer(pg_sys::TransactionId);

impl Writer {
    pub fn wait_out(self) {
        // SAFETY: takes the id of any other transaction.
        unsafe { server!(XactLockTableWait(self.0, null_mut(), null_mut(), pg_sys::XLTW_Oper::XLTW_None)) }
    }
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
            let is_watched = triggers::prepare(target);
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

    pub fn insert(&mut self, row: &Fields, moment: WritingCommand) {
        // SAFETY: as in the server's ExecSimpleRelationInsert.
        self.open(|this, relation| unsafe {
            let tuple = this.before(Event::Insert, None, Some(row));
            server!(heap_insert(relation, tuple, moment.command, 0, null_mut()));
            this.after(Event::Insert, null_mut(), this.index(tuple, false));
        });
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

    /// Inserts a row that is on disk and seen by all at once, and stays whether or not this transaction commits. If it
    /// `is_withdrawn`, it stays only if that does not.
    pub fn insert_for_good(&mut self, row: &Fields, is_withdrawn: bool) {
        // SAFETY: as in `insert`. A frozen row needs no commit.
        self.open(|this, relation| unsafe {
            let tuple = this.before(Event::Insert, None, Some(row));
            let command = pg_sys::GetCurrentCommandId(true);
            server!(heap_insert(relation, tuple, command, pg_sys::HEAP_INSERT_FROZEN as i32, null_mut()));
            this.after(Event::Insert, null_mut(), this.index(tuple, false));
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
            this.after(Event::Update, place, this.index(tuple, true));
            true
        })
    }

    /// What is in the way of a row in a unique index, committed or not. It does not wait.
    pub fn conflict(&mut self, index: Oid, row: &Fields) -> Option<Conflict> {
        let mut dirty = pg_sys::SnapshotData {
            snapshot_type: pg_sys::SnapshotType::SNAPSHOT_DIRTY,
            ..Default::default()
        };
        let (dirty, mut conflict) = (&raw mut dirty, None);
        // SAFETY: as in the server's check_exclusion_or_unique_constraint and ExecCheckTupleVisible.
        self.open(|this, relation| unsafe {
            let nulls_are_equal = (*this.opened(index).1).ii_NullsNotDistinct;
            this.key(index, row).filter(|key| nulls_are_equal || key.iter().all(Option::is_some))?;
            this.find(index, row, dirty, |fields| {
                let writer =
                    [(*dirty).xmin, (*dirty).xmax].into_iter().find(|&id| id != pg_sys::InvalidTransactionId);
                let ItemPointerData { ip_blkid, ip_posid } = (*this.found).tts_tid;
                let is_visible = (*(*relation).rd_tableam).tuple_satisfies_snapshot.expect("the heap has it");
                let snapshot = pg_sys::GetActiveSnapshot();
                let is_too_new = transaction::keeps_its_snapshot()
                    && !pg_sys::TransactionIdIsCurrentTransactionId((*this.header()).t_choice.t_heap.t_xmin)
                    && !guard(|| is_visible(relation, this.found, snapshot));
                let row =
                    Conflict::Row { fields, place: [ip_blkid.bi_hi, ip_blkid.bi_lo, ip_posid], is_too_new };
                conflict = Some(writer.map_or(row, |id| Conflict::Pending(Writer(id))));
                true
            })
        });
        conflict
    }

    /// A number that is the same for rows which are in each other's way in a unique index.
    pub fn hash(&mut self, index: Oid, row: &Fields) -> u32 {
        // SAFETY: each value is of the type that its operator class takes.
        self.open(|this, _| unsafe {
            let (relation, values) = (this.opened(index).0, this.key(index, row).unwrap_or_default());
            let mix = |hash: i64, (at, value): (usize, Option<Datum>)| {
                let of = Type::new(*(*relation).rd_opcintype.add(at), *(*relation).rd_indcollation.add(at));
                let value = value.filter(|_| of.is_scalar()).map(|value| Owned::of_datum(of, value));
                hash.rotate_left(7) ^ value.and_then(|value| of.hash(value.value())).unwrap_or(0)
            };
            values.into_iter().enumerate().fold(0, mix) as u32
        })
    }

    fn open<T>(&mut self, work: impl FnOnce(&Self, pg_sys::Relation) -> T) -> T {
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

    unsafe fn opened(&self, index: Oid) -> (pg_sys::Relation, *mut pg_sys::IndexInfo) {
        let at = self.indexes.iter().position(|&it| it == index).expect("the index is the table's");
        unsafe {
            (*(*self.target).ri_IndexRelationDescs.add(at), *(*self.target).ri_IndexRelationInfo.add(at))
        }
    }

    /// Puts a row in the slot for those that are given.
    unsafe fn give(&self, row: &Fields) -> pg_sys::HeapTuple {
        unsafe {
            let tuple = self.form(row);
            pg_sys::ExecStoreHeapTuple(tuple, self.given, false);
            tuple
        }
    }

    unsafe fn form(&self, row: &Fields) -> pg_sys::HeapTuple {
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

    /// Enters the given row, which was just stored, in the indexes. Returns those that must check it later.
    unsafe fn index(&self, tuple: pg_sys::HeapTuple, is_update: bool) -> *mut pg_sys::List {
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

    /// What an index holds for a row, unless its predicate leaves the row out.
    unsafe fn key(&self, index: Oid, row: &Fields) -> Option<Vec<Option<Datum>>> {
        const MOST: usize = pg_sys::INDEX_MAX_KEYS as usize;
        let (mut values, mut nulls) = ([Datum::null(); MOST], [false; MOST]);
        unsafe {
            let (info, context) = (self.opened(index).1, (*self.state).es_per_tuple_exprcontext);
            self.give(row);
            (*context).ecxt_scantuple = self.given;
            if !(*info).ii_Predicate.is_null() {
                if (*info).ii_PredicateState.is_null() {
                    (*info).ii_PredicateState = server!(ExecPrepareQual((*info).ii_Predicate, self.state));
                }
                super::nodes::evaluate((*info).ii_PredicateState, context)
                    .filter(|it| it.value() as u8 != 0)?;
            }
            server!(FormIndexDatum(info, self.given, self.state, values.as_mut_ptr(), nulls.as_mut_ptr()));
            let key = values.into_iter().zip(nulls).take((*info).ii_NumIndexKeyAttrs as usize);
            Some(key.map(|(value, is_null)| (!is_null).then_some(value)).collect())
        }
    }

    /// The place of the first wanted row that has the key of this one.
    unsafe fn find(
        &self,
        index: Oid,
        row: &Fields,
        snapshot: pg_sys::Snapshot,
        mut is_wanted: impl FnMut(Fields) -> bool,
    ) -> Option<ItemPointerData> {
        unsafe {
            let (key, relations) =
                (self.key(index, row)?, [(*self.target).ri_RelationDesc, self.opened(index).0]);
            let (mut search, mut place) = (
                Search::new(
                    relations,
                    snapshot,
                    self.found,
                    key.iter().map(|_| Oid::INVALID),
                    Comparison::Equal,
                ),
                None,
            );
            search.start(key);
            while place.is_none() && search.advance() {
                let fields = self.columns.iter().map(|column| column.in_slot(self.found)).collect();
                place = is_wanted(fields).then(|| (*self.found).tts_tid);
            }
            search.end();
            place
        }
    }

    unsafe fn header(&self) -> pg_sys::HeapTupleHeader {
        unsafe { (*pg_sys::ExecFetchSlotHeapTuple(self.found, false, null_mut())).t_data }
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
