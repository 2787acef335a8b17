//! Writes single rows of a plain table without a statement, on behalf of the one that is running.
//!
//! Its indexes are kept. The events of its foreign keys and deferred constraints join those of the running
//! statement, and fire when that ends. No other trigger, check, policy or privilege applies.

use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::{ERRCODE_T_R_SERIALIZATION_FAILURE, ERRCODE_WRONG_OBJECT_TYPE};
use pgrx::pg_sys::{self, Datum, ItemPointerData, NodeTag, Oid, TM_Result, TupleTableSlot};

use super::boundary::{guard, server};
use super::nodes::make;
use super::probe::{Comparison, Search};
use super::{Failure, Field, Fields, Moment, Name, Owned, Type, relation_name, transaction};

const LOCK: i32 = pg_sys::RowExclusiveLock as i32;

/// It lasts as long as the memory context that it was made in. It holds nothing open between two calls,
/// since nothing would tell it that the statement has ended.
pub struct Direct {
    table: Oid,
    columns: Vec<Field>,
    indexes: Vec<Oid>,
    state: *mut pg_sys::EState,
    target: *mut pg_sys::ResultRelInfo,
    /// For a row that the caller gave, and for one in the table.
    given: *mut TupleTableSlot,
    found: *mut TupleTableSlot,
}

/// What a unique index has in the way of a row.
pub enum Rival {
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
    pub fn outlast(self) {
        // SAFETY: takes the id of any other transaction.
        unsafe { server!(XactLockTableWait(self.0, null_mut(), null_mut(), pg_sys::XLTW_Oper::XLTW_None)) }
    }
}

impl Direct {
    /// Rows are given as these columns, and the others are NULL.
    pub fn new<'a>(table: Oid, names: impl Iterator<Item = &'a Name>) -> Self {
        // SAFETY: as in the server's logical replication worker. The slots have a copy of the descriptor, which
        // no resource owner tracks.
        unsafe {
            let (relation, state) = (server!(table_open(table, LOCK)), pg_sys::CreateExecutorState());
            if (*relation).rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
                let message = format!("{} is not a plain table", relation_name(table));
                Failure::new(ERRCODE_WRONG_OBJECT_TYPE, message).raise()
            }
            let outer = pg_sys::MemoryContextSwitchTo((*state).es_query_cxt);
            let target = make::<pg_sys::ResultRelInfo>(NodeTag::T_ResultRelInfo);
            pg_sys::InitResultRelInfo(target, relation, 0, null_mut(), 0);
            server!(ExecOpenIndices(&raw mut *target, false));
            super::query::mute_triggers(target, |trigger| !trigger.tgisinternal);
            let columns = pg_sys::CreateTupleDescCopyConstr((*relation).rd_att);
            let slot = |kind| pg_sys::MakeSingleTupleTableSlot(columns, kind);
            let (given, found) =
                (slot(&raw const pg_sys::TTSOpsHeapTuple), slot(&raw const pg_sys::TTSOpsBufferHeapTuple));
            target.ri_TrigOldSlot = slot(&raw const pg_sys::TTSOpsBufferHeapTuple);
            pg_sys::MakePerTupleExprContext(state);
            pg_sys::MemoryContextSwitchTo(outer);
            let indexes =
                (0..target.ri_NumIndices as usize).map(|at| (**target.ri_IndexRelationDescs.add(at)).rd_id);
            let columns =
                names.map(|name| Field::find(table, name).expect("the caller has read the columns"));
            let direct = Self {
                table,
                columns: columns.collect(),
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

    /// Frees it before its memory context ends.
    pub fn free(self) {
        // SAFETY: it has nothing open.
        unsafe { pg_sys::FreeExecutorState(self.state) }
    }

    pub fn insert(&mut self, row: &Fields, moment: Moment) {
        // SAFETY: as in the server's ExecSimpleRelationInsert.
        self.open(|this, relation| unsafe {
            let tuple = this.give(row);
            server!(heap_insert(relation, tuple, moment.command, 0, null_mut()));
            let recheck = this.index(tuple, false);
            server!(ExecARInsertTriggers(this.state, this.target, this.given, recheck, null_mut()));
        });
    }

    /// Runs `work` as a statement of its own, at whose end the triggers of constraints fire.
    pub fn in_statement(mut self, work: impl FnOnce(&mut Self)) {
        // SAFETY: as in the server's logical replication worker. After an error the abort ends the statement.
        unsafe {
            pg_sys::AfterTriggerBeginQuery();
            work(&mut self);
            server!(AfterTriggerEndQuery(self.state));
            pg_sys::ExecCloseResultRelations(self.state);
        }
        self.free();
    }

    /// Inserts a row that is on disk and seen by all at once, and stays whether or not this transaction commits. If it
    /// `is_withdrawn`, it stays only if that does not.
    pub fn insert_for_good(&mut self, row: &Fields, is_withdrawn: bool) {
        // SAFETY: as in `insert`. A frozen row needs no commit.
        self.open(|this, relation| unsafe {
            let (tuple, frozen) = (this.give(row), pg_sys::HEAP_INSERT_FROZEN as i32);
            server!(heap_insert(relation, tuple, pg_sys::GetCurrentCommandId(true), frozen, null_mut()));
            this.index(tuple, false);
            is_withdrawn.then(|| server!(simple_heap_delete(relation, &raw mut (*tuple).t_self)));
            pg_sys::XLogFlush(pg_sys::XactLastRecEnd);
        });
    }

    /// Updates or deletes a row that is exactly `old`, and says whether there was one. It is found by an index
    /// that has every row. The caller keeps other sessions from writing it.
    pub fn change(&mut self, index: Oid, old: &Fields, new: Option<&Fields>, moment: Moment) -> bool {
        // SAFETY: as in the server's ExecSimpleRelationUpdate and ExecSimpleRelationDelete.
        self.open(|this, relation| unsafe {
            let is_it = |fields: Fields| fields == *old && !this.is_written_since(moment);
            let Some(mut place) = this.find(index, old, &raw mut pg_sys::SnapshotSelfData, is_it) else {
                return false;
            };
            let (place, command) = (&raw mut place, moment.command);
            let (state, target, mut failure) = (this.state, this.target, pg_sys::TM_FailureData::default());
            let Some(new) = new else {
                require(server!(heap_delete(
                    relation,
                    place,
                    command,
                    null_mut(),
                    true,
                    &raw mut failure,
                    false
                )));
                server!(ExecARDeleteTriggers(state, target, place, null_mut(), null_mut(), false));
                return true;
            };
            let (tuple, mut mode, none) = (this.give(new), 0, null_mut());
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
            let recheck = this.index(tuple, true);
            server!(ExecARUpdateTriggers(
                state,
                target,
                none,
                none,
                place,
                null_mut(),
                this.given,
                recheck,
                null_mut(),
                false
            ));
            true
        })
    }

    /// What is in the way of a row in a unique index, committed or not. It does not wait.
    pub fn rival(&mut self, index: Oid, row: &Fields) -> Option<Rival> {
        let mut dirty = pg_sys::SnapshotData {
            snapshot_type: pg_sys::SnapshotType::SNAPSHOT_DIRTY,
            ..Default::default()
        };
        let (dirty, mut rival) = (&raw mut dirty, None);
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
                    Rival::Row { fields, place: [ip_blkid.bi_hi, ip_blkid.bi_lo, ip_posid], is_too_new };
                rival = Some(writer.map_or(row, |id| Rival::Pending(Writer(id))));
                true
            })
        });
        rival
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
        // SAFETY: the locks have been held since `new`, so the relations are as they were then.
        unsafe {
            let target = &mut *self.target;
            target.ri_RelationDesc = pg_sys::table_open(self.table, LOCK);
            for (at, &index) in self.indexes.iter().enumerate() {
                *target.ri_IndexRelationDescs.add(at) = pg_sys::index_open(index, LOCK);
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
            let columns = (*self.given).tts_tupleDescriptor;
            let count = (*columns).natts as usize;
            let (mut values, mut nulls) = (vec![Datum::null(); count], vec![true; count]);
            let mut buffers = vec![Vec::new(); row.len()];
            for ((column, field), buffer) in self.columns.iter().zip(row).zip(&mut buffers) {
                let (Some(field), at) = (field, column.number as usize - 1) else { continue };
                (values[at], nulls[at]) = (column.of.datum(field.value(), buffer), false);
            }
            let tuple = pg_sys::heap_form_tuple(columns, values.as_mut_ptr(), nulls.as_mut_ptr());
            pg_sys::ExecStoreHeapTuple(tuple, self.given, false);
            tuple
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
    unsafe fn is_written_since(&self, moment: Moment) -> bool {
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
