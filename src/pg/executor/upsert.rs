//! Shows each row of an `INSERT … ON CONFLICT` into a partitioned table before it is routed.
//!
//! A conflict depends on what the BEFORE triggers make of a row, and those fire only in a partition. So they are
//! fired here, in the one that the row is bound for, and are kept from firing again wherever it then goes.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, ItemPointerData, NodeTag, Oid, ResultRelInfo, TM_Result, TupleTableSlot};

use super::execution::Execution;
use super::wrapper::{Source, wrap};
use crate::pg::runtime::boundary::{guard, server};
use crate::pg::runtime::memory;
use crate::pg::storage::heap::lock_tuple;
use crate::pg::values::fields::{Field, Fields};
use crate::pg::values::nodes::{cast, items};
use crate::pg::values::types::Kind;

// pgrx has no bindings for these.
unsafe extern "C-unwind" {
    fn ExecFindPartition(
        node: *mut pg_sys::ModifyTableState,
        root: *mut ResultRelInfo,
        routing: *mut pg_sys::PartitionTupleRouting,
        row: *mut TupleTableSlot,
        state: *mut pg_sys::EState,
    ) -> *mut ResultRelInfo;
    fn ExecComputeStoredGenerated(
        _: *mut ResultRelInfo,
        _: *mut pg_sys::EState,
        _: *mut TupleTableSlot,
        _: pg_sys::CmdType::Type,
    );
}

pub struct Upsert {
    pub table: Oid,
    /// The indexes of its conflict target. None stands for all.
    pub arbiters: Vec<Oid>,
    pub updates: bool,
    node: *mut pg_sys::ModifyTableState,
}

/// A row that is about to be inserted.
pub struct Candidate {
    node: *mut pg_sys::ModifyTableState,
    /// As it came, and as it goes on. Both are rows of the partitioned table.
    first: *mut TupleTableSlot,
    row: *mut TupleTableSlot,
    /// The triggers that are kept from firing for it.
    muted: *mut pg_sys::TriggerDesc,
}

impl Execution {
    pub fn upserts(&mut self) -> Vec<Upsert> {
        // SAFETY: each node is cast to the type that its tag names.
        unsafe {
            let upsert = |node: *mut pg_sys::PlanState| {
                let node = cast::<pg_sys::ModifyTableState>(node.cast(), NodeTag::T_ModifyTableState)?;
                let plan = &*node.ps.plan.cast::<pg_sys::ModifyTable>();
                if plan.onConflictAction == pg_sys::OnConflictAction::ONCONFLICT_NONE
                    || node.mt_partition_tuple_routing.is_null()
                {
                    return None;
                }
                let count = pg_sys::list_length(plan.arbiterIndexes);
                Some(Upsert {
                    table: (*(*node.rootResultRelInfo).ri_RelationDesc).rd_id,
                    arbiters: (0..count).map(|at| pg_sys::list_nth_oid(plan.arbiterIndexes, at)).collect(),
                    updates: plan.onConflictAction == pg_sys::OnConflictAction::ONCONFLICT_UPDATE,
                    node,
                })
            };
            let with = items::<pg_sys::PlanState>((*(*self.query).estate).es_subplanstates);
            with.chain([(*self.query).planstate]).filter_map(upsert).collect()
        }
    }
}

impl Upsert {
    /// Runs `work` in the memory context of the statement.
    pub fn lasting<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the executor has started.
        unsafe { memory::within((*(*self.node).ps.state).es_query_cxt, work) }
    }

    /// `decide` says whether a row is to be inserted. It gets `None` each time that the last one is done with.
    pub fn intercept(self, mut decide: impl FnMut(Option<&mut Candidate>) -> bool + 'static) {
        // SAFETY: as in the server's ExecInsert. The plan under an INSERT gives rows of the table.
        unsafe {
            let (state, source) = ((*self.node).ps.state, (*self.node).ps.lefttree);
            let columns = (*(*(*self.node).rootResultRelInfo).ri_RelationDesc).rd_att;
            assert!((*pg_sys::ExecGetResultType(source)).natts == (*columns).natts);
            let slot = || pg_sys::ExecInitExtraTupleSlot(state, columns, &raw const pg_sys::TTSOpsVirtual);
            let (first, row) = self.lasting(|| (slot(), slot()));
            self.lasting(|| keep_system_columns(self.node));
            let mut candidate = Candidate { node: self.node, first, row, muted: null_mut() };
            wrap(source, move |source: Source| {
                loop {
                    candidate.mute(null_mut());
                    decide(None);
                    let given = source.next();
                    if given.is_null() || u32::from((*given).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
                        return given;
                    }
                    if candidate.prepare(given) && decide(Some(&mut candidate)) {
                        let partition = candidate.route(row).0;
                        candidate.mute((*partition).ri_TrigDesc);
                        return row;
                    }
                    (*state)
                        .es_per_tuple_exprcontext
                        .as_ref()
                        .inspect(|it| pg_sys::MemoryContextReset(it.ecxt_per_tuple_memory));
                    pgrx::check_for_interrupts!();
                }
            });
        }
    }
}

/// The slots of a partitioned table hold no system columns, which would break the usual `RETURNING xmax = 0`.
unsafe fn keep_system_columns(node: *mut pg_sys::ModifyTableState) {
    unsafe {
        let (table, state) = (&mut *(*node).resultRelInfo, (*node).ps.state);
        let (columns, kind) = ((*table.ri_RelationDesc).rd_att, &raw const pg_sys::TTSOpsBufferHeapTuple);
        table.ri_newTupleSlot = pg_sys::ExecInitExtraTupleSlot(state, columns, kind);
        table.ri_projectNewInfoValid = true;
        if let Some(update) = table.ri_onConflict.as_mut().filter(|it| !it.oc_ProjInfo.is_null()) {
            update.oc_ProjSlot = pg_sys::ExecInitExtraTupleSlot(state, columns, kind);
            (*update.oc_ProjInfo).pi_state.resultslot = update.oc_ProjSlot;
        }
    }
}

impl Candidate {
    /// Columns of the partitioned table.
    pub fn fields(&self, fields: &[Field]) -> Fields {
        // SAFETY: the slot holds a row of that table.
        fields.iter().map(|field| unsafe { field.in_slot(self.row) }).collect()
    }

    /// Gives an integer column another value.
    pub fn set(&mut self, field: Field, value: i64) {
        assert!(field.of.kind == Kind::Integer);
        // SAFETY: the slot is virtual, and the column is passed by value.
        unsafe {
            let at = field.number as usize - 1;
            (*(*self.row).tts_values.add(at), *(*self.row).tts_isnull.add(at)) = (value.into(), false);
        }
    }

    /// Raises what its policies and constraints would, for a row that will not be inserted.
    pub fn check(&mut self) {
        // SAFETY: as in the server's ExecInsert.
        unsafe {
            let ((partition, row), state) = (self.route(self.row), (*self.node).ps.state);
            if !(*partition).ri_WithCheckOptions.is_null() {
                server!(ExecWithCheckOptions(pg_sys::WCOKind::WCO_RLS_INSERT_CHECK, partition, row, state));
            }
            if !(*(*(*partition).ri_RelationDesc).rd_att).constr.is_null() {
                server!(ExecConstraints(partition, row, state));
            }
        }
    }

    /// Locks the row that it conflicts with in its partition, so that it stays there. False if there is none.
    pub fn lock_conflict(&mut self) -> bool {
        let mut conflicting = ItemPointerData::default();
        // SAFETY: as in the server's ExecInsert and ExecOnConflictUpdate, which take this lock or a stronger one.
        unsafe {
            let ((partition, row), state) = (self.route(self.row), (*self.node).ps.state);
            let (table, arbiters) = ((*partition).ri_RelationDesc, (*partition).ri_onConflictArbiterIndexes);
            let place: *mut ItemPointerData = &raw mut conflicting;
            if (*table).rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
                return true;
            }
            #[cfg(not(feature = "pg18"))]
            let is_free = server!(ExecCheckIndexConstraints(partition, row, state, place, arbiters));
            #[cfg(feature = "pg18")]
            let is_free = server!(ExecCheckIndexConstraints(
                partition,
                row,
                state,
                place,
                &mut ItemPointerData::default(),
                arbiters
            ));
            if is_free {
                return false;
            }
            let mode = pg_sys::LockTupleMode::LockTupleNoKeyExclusive;
            let result = lock_tuple(table, conflicting, (*state).es_output_cid, mode);
            ![TM_Result::TM_Updated, TM_Result::TM_Deleted].contains(&result)
        }
    }

    /// Fires the BEFORE triggers and computes the generated columns. False if a trigger discards the row.
    unsafe fn prepare(&mut self, given: *mut TupleTableSlot) -> bool {
        unsafe {
            pg_sys::ExecCopySlot(self.first, given);
            let ((partition, row), state) = (self.route(self.first), (*self.node).ps.state);
            let has_triggers = (*partition).ri_TrigDesc.as_ref().is_some_and(|it| it.trig_insert_before_row);
            if has_triggers && !server!(ExecBRInsertTriggers(state, partition, row)) {
                return false;
            }
            let constraints = (*(*(*partition).ri_RelationDesc).rd_att).constr.as_ref();
            if constraints.is_some_and(|it| it.has_generated_stored) {
                guard(|| ExecComputeStoredGenerated(partition, state, row, pg_sys::CmdType::CMD_INSERT));
            }
            match memory::within((*state).es_query_cxt, || pg_sys::ExecGetChildToRootMap(partition)).as_ref()
            {
                Some(map) => {
                    pg_sys::ExecMaterializeSlot(pg_sys::execute_attr_map_slot(map.attrMap, row, self.row))
                }
                None => _ = pg_sys::ExecCopySlot(self.row, row),
            }
            true
        }
    }

    /// The partition of a row, and the row as one of that.
    unsafe fn route(&self, row: *mut TupleTableSlot) -> (*mut ResultRelInfo, *mut TupleTableSlot) {
        unsafe {
            let (node, state) = (self.node, (*self.node).ps.state);
            let (root, routing) = ((*node).rootResultRelInfo, (*node).mt_partition_tuple_routing);
            let partition = guard(|| ExecFindPartition(node, root, routing, row, state));
            #[cfg(feature = "pg15")]
            let map = (*partition).ri_RootToPartitionMap;
            #[cfg(not(feature = "pg15"))]
            let map = pg_sys::ExecGetRootToChildMap(partition, state);
            let convert = |map: &pg_sys::TupleConversionMap| {
                pg_sys::execute_attr_map_slot(map.attrMap, row, (*partition).ri_PartitionTupleSlot)
            };
            (partition, map.as_ref().map_or(row, convert))
        }
    }

    /// Keeps the BEFORE INSERT triggers among these from firing, and lets the last such fire again.
    unsafe fn mute(&mut self, triggers: *mut pg_sys::TriggerDesc) {
        unsafe {
            if let Some(last) = std::mem::replace(&mut self.muted, null_mut()).as_mut() {
                last.trig_insert_before_row = true;
            }
            if let Some(next) = triggers.as_mut().filter(|it| it.trig_insert_before_row) {
                (next.trig_insert_before_row, self.muted) = (false, triggers);
            }
        }
    }
}
