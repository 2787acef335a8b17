//! Shows each row of an `INSERT … ON CONFLICT` into a partitioned table before it is routed.
//!
//! A conflict depends on what the BEFORE triggers make of a row, and those fire only in a partition. So they are
//! fired here, in the partition that the row is bound for, and are kept from firing again wherever it then goes.
//! That partition's CHECK constraints are evaluated here too, so that no time passes between the look for a conflict and
//! the write.

use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, ItemPointerData, ModifyTableState, NodeTag, Oid, PlanState, ResultRelInfo, TM_Result,
    TupleTableSlot,
};

use super::execution::Execution;
use super::muted::Muted;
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
        node: *mut ModifyTableState,
        root: *mut ResultRelInfo,
        routing: *mut pg_sys::PartitionTupleRouting,
        row: *mut TupleTableSlot,
        executor: *mut pg_sys::EState,
    ) -> *mut ResultRelInfo;
    fn ExecComputeStoredGenerated(
        table: *mut ResultRelInfo,
        executor: *mut pg_sys::EState,
        row: *mut TupleTableSlot,
        command: pg_sys::CmdType::Type,
    );
}

/// An `INSERT … ON CONFLICT` into a partitioned table, whose executor has started.
pub struct Upsert {
    pub table: Oid,
    /// The indexes of the conflict target. An empty list stands for all of the table's.
    pub arbiters: Vec<Oid>,
    /// Whether the action is DO UPDATE, and not DO NOTHING.
    pub updates: bool,
    node: *mut ModifyTableState,
}

/// A row that is about to be inserted.
pub struct Candidate {
    node: *mut ModifyTableState,
    /// The row as the plan gave it, with the columns of the partitioned table.
    given: *mut TupleTableSlot,
    /// The row as it goes on to be inserted, with the same columns.
    row: *mut TupleTableSlot,
    /// The partition whose constraints the row has passed as it is now, or null.
    checked_in: *mut ResultRelInfo,
    muted: Muted,
}

/// What has come of trying to lock the row that another conflicts with.
pub enum Locking {
    Locked,
    /// The row was updated, deleted or moved during the wait.
    Changed,
    Absent,
}

/// A row that has been routed to a partition.
struct Routed {
    partition: *mut ResultRelInfo,
    /// The row with the columns of that partition.
    row: *mut TupleTableSlot,
}

impl Execution {
    /// The upserts into partitioned tables, first those of the WITH clause and then the statement's own.
    pub fn upserts(&mut self) -> Vec<Upsert> {
        // SAFETY: the executor has started, and its list of subplans is of their top nodes.
        unsafe {
            let subplans = items::<PlanState>((*(*self.query).estate).es_subplanstates);
            subplans.chain([(*self.query).planstate]).filter_map(|node| Upsert::of(node)).collect()
        }
    }
}

impl Upsert {
    /// # Safety
    /// The node is null, or belongs to a plan whose executor has started.
    unsafe fn of(node: *mut PlanState) -> Option<Self> {
        // SAFETY: the node and its plan are cast to the types that its tag names.
        let node = unsafe { cast::<ModifyTableState>(node.cast(), NodeTag::T_ModifyTableState) }?;
        let plan = unsafe { &*node.ps.plan.cast::<pg_sys::ModifyTable>() };
        if plan.onConflictAction == pg_sys::OnConflictAction::ONCONFLICT_NONE
            || node.mt_partition_tuple_routing.is_null()
        {
            return None;
        }

        let indexes = plan.arbiterIndexes;
        let arbiters =
            unsafe { (0..pg_sys::list_length(indexes)).map(|at| pg_sys::list_nth_oid(indexes, at)) };
        Some(Self {
            table: unsafe { (*(*node.rootResultRelInfo).ri_RelationDesc).rd_id },
            arbiters: arbiters.collect(),
            updates: plan.onConflictAction == pg_sys::OnConflictAction::ONCONFLICT_UPDATE,
            node,
        })
    }

    /// Runs `work` in the memory context of the statement.
    pub fn lasting<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the executor has started.
        unsafe { memory::within((*(*self.node).ps.state).es_query_cxt, work) }
    }

    /// Has `decide` say of each row whether it is to be inserted. `decide` also gets `None` before each row is
    /// fetched, which tells it that the previous one is done with.
    pub fn intercept(self, mut decide: impl FnMut(Option<&mut Candidate>) -> bool + 'static) {
        // SAFETY: the plan under an INSERT gives rows of the table, and each is treated as the server's ExecInsert
        // would treat it.
        unsafe {
            let executor = (*self.node).ps.state;
            let subplan = (*self.node).ps.lefttree;
            let columns = (*(*(*self.node).rootResultRelInfo).ri_RelationDesc).rd_att;
            assert!((*pg_sys::ExecGetResultType(subplan)).natts == (*columns).natts);

            let new_slot =
                || pg_sys::ExecInitExtraTupleSlot(executor, columns, &raw const pg_sys::TTSOpsVirtual);
            let mut candidate = self.lasting(|| Candidate {
                node: self.node,
                given: new_slot(),
                row: new_slot(),
                checked_in: null_mut(),
                muted: Muted::default(),
            });
            self.lasting(|| keep_system_columns(self.node));
            wrap(subplan, move |source| candidate.next_admitted(source, &mut decide));
        }
    }
}

/// Gives an upsert slots that hold system columns. Those of a partitioned table hold none, which would break the usual
/// `RETURNING xmax = 0`.
///
/// # Safety
/// The node has not run, and the current context lasts as long as its executor.
unsafe fn keep_system_columns(node: *mut ModifyTableState) {
    let executor = unsafe { (*node).ps.state };
    let table = unsafe { &mut *(*node).resultRelInfo };
    let columns = unsafe { (*table.ri_RelationDesc).rd_att };
    let new_slot = || unsafe {
        pg_sys::ExecInitExtraTupleSlot(executor, columns, &raw const pg_sys::TTSOpsBufferHeapTuple)
    };

    table.ri_newTupleSlot = new_slot();
    table.ri_projectNewInfoValid = true;
    if let Some(update) = unsafe { table.ri_onConflict.as_mut() }
        && !update.oc_ProjInfo.is_null()
    {
        update.oc_ProjSlot = new_slot();
        unsafe { (*update.oc_ProjInfo).pi_state.resultslot = update.oc_ProjSlot };
    }
}

impl Candidate {
    /// The row's values in these columns of the partitioned table.
    pub fn fields(&self, fields: &[Field]) -> Fields {
        // SAFETY: the slot holds a row of the partitioned table.
        fields.iter().map(|field| unsafe { field.in_slot(self.row) }).collect()
    }

    /// Gives an integer column another value.
    pub fn set(&mut self, field: Field, value: i64) {
        assert!(field.of.kind == Kind::Integer);
        let at = field.number as usize - 1;
        // SAFETY: the slot is virtual, and the column is passed by value.
        unsafe {
            if *(*self.row).tts_values.add(at) != pg_sys::Datum::from(value) {
                self.checked_in = null_mut();
            }
            *(*self.row).tts_values.add(at) = value.into();
            *(*self.row).tts_isnull.add(at) = false;
        }
    }

    /// Whether the row's partition has a row that it conflicts with.
    pub fn has_conflict(&mut self) -> bool {
        // SAFETY: this is the check that the server's ExecInsert makes. A foreign partition has no index to check.
        unsafe { self.find_conflict(self.route(self.row)) }.is_some()
    }

    /// Raises the errors that the table's policies and constraints would, unless the row has passed them.
    pub fn check(&mut self) {
        if !self.checked_in.is_null() {
            return;
        }
        // SAFETY: these are the calls that the server's ExecInsert makes.
        unsafe {
            let Routed { partition, row } = self.route(self.row);
            let executor = self.executor();
            if !(*partition).ri_WithCheckOptions.is_null() {
                server!(ExecWithCheckOptions(
                    pg_sys::WCOKind::WCO_RLS_INSERT_CHECK,
                    partition,
                    row,
                    executor
                ));
            }
            if !(*(*(*partition).ri_RelationDesc).rd_att).constr.is_null() {
                server!(ExecConstraints(partition, row, executor));
            }
            self.checked_in = partition;
        }
    }

    /// Locks the row that this one conflicts with in its partition, so that it stays there.
    pub fn lock_conflict(&mut self) -> Locking {
        // SAFETY: these are the calls that the server's ExecInsert and ExecOnConflictUpdate make, which take this lock.
        let result = unsafe {
            let routed = self.route(self.row);
            let partition = routed.partition;
            let table = (*partition).ri_RelationDesc;
            if (*table).rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
                return Locking::Locked;
            }
            let Some(conflicting) = self.find_conflict(routed) else { return Locking::Absent };
            let mode = server!(ExecUpdateLockMode(self.executor(), partition));
            lock_tuple(table, conflicting, (*self.executor()).es_output_cid, mode)
        };
        if matches!(result, TM_Result::TM_Updated | TM_Result::TM_Deleted) {
            Locking::Changed
        } else {
            Locking::Locked
        }
    }

    fn executor(&self) -> *mut pg_sys::EState {
        // SAFETY: the node outlives `self`.
        unsafe { (*self.node).ps.state }
    }

    // SAFETY, for the functions below: they are called while the node runs, and do as the server's ExecInsert does.

    /// The `ctid` of the row that a routed one conflicts with, in the arbiter indexes of its partition.
    unsafe fn find_conflict(&self, Routed { partition, row }: Routed) -> Option<ItemPointerData> {
        let executor = self.executor();
        let arbiters = unsafe { (*partition).ri_onConflictArbiterIndexes };
        let mut conflicting = ItemPointerData::default();
        let place: *mut ItemPointerData = &raw mut conflicting;
        #[cfg(not(feature = "pg18"))]
        let is_free =
            unsafe { server!(ExecCheckIndexConstraints(partition, row, executor, place, arbiters)) };
        #[cfg(feature = "pg18")]
        let is_free = unsafe {
            server!(ExecCheckIndexConstraints(
                partition,
                row,
                executor,
                place,
                &mut ItemPointerData::default(),
                arbiters
            ))
        };
        if is_free { None } else { Some(conflicting) }
    }

    /// Fetches rows until `decide` admits one, and returns it. At the end of the rows, returns what `source` does.
    unsafe fn next_admitted(
        &mut self,
        source: Source,
        decide: &mut impl FnMut(Option<&mut Self>) -> bool,
    ) -> *mut TupleTableSlot {
        loop {
            unsafe { self.muted.undo() };
            decide(None);
            let given = source.next();
            if given.is_null() || u32::from(unsafe { (*given).tts_flags }) & pg_sys::TTS_FLAG_EMPTY != 0 {
                return given;
            }

            let is_kept = unsafe { self.prepare(given) };
            if is_kept && decide(Some(self)) {
                unsafe {
                    let partition = self.route(self.row).partition;
                    self.muted.mute_triggers(partition);
                    if partition == self.checked_in {
                        self.muted.mute_checks(partition);
                    }
                }
                return self.row;
            }

            // The node above frees a row's memory only when it gets one.
            if let Some(context) = unsafe { (*self.executor()).es_per_tuple_exprcontext.as_ref() } {
                unsafe { pg_sys::MemoryContextReset(context.ecxt_per_tuple_memory) };
            }
            pgrx::check_for_interrupts!();
        }
    }

    /// Takes a row from the plan, fires the BEFORE triggers, computes the generated columns and evaluates any checks.
    /// Returns false if a trigger discards the row.
    unsafe fn prepare(&mut self, given: *mut TupleTableSlot) -> bool {
        let executor = self.executor();
        unsafe {
            pg_sys::ExecCopySlot(self.given, given);
            let Routed { partition, row } = self.route(self.given);

            let triggers = (*partition).ri_TrigDesc.as_ref();
            if triggers.is_some_and(|triggers| triggers.trig_insert_before_row) {
                let is_kept = server!(ExecBRInsertTriggers(executor, partition, row));
                if !is_kept {
                    return false;
                }
            }

            let constraints = (*(*(*partition).ri_RelationDesc).rd_att).constr.as_ref();
            if constraints.is_some_and(|constraints| constraints.has_generated_stored) {
                guard(|| ExecComputeStoredGenerated(partition, executor, row, pg_sys::CmdType::CMD_INSERT));
            }

            let to_root =
                memory::within((*executor).es_query_cxt, || pg_sys::ExecGetChildToRootMap(partition));
            if let Some(map) = to_root.as_ref() {
                pg_sys::ExecMaterializeSlot(pg_sys::execute_attr_map_slot(map.attrMap, row, self.row));
            } else {
                pg_sys::ExecCopySlot(self.row, row);
            }

            self.checked_in = null_mut();
            if constraints.is_some_and(|constraints| constraints.num_check > 0) {
                self.check();
            }
        }
        true
    }

    /// Finds the partition for a row of the partitioned table.
    unsafe fn route(&self, row: *mut TupleTableSlot) -> Routed {
        let node = self.node;
        let executor = self.executor();
        unsafe {
            let root = (*node).rootResultRelInfo;
            let routing = (*node).mt_partition_tuple_routing;
            let partition = guard(|| ExecFindPartition(node, root, routing, row, executor));

            #[cfg(feature = "pg15")]
            let to_partition = (*partition).ri_RootToPartitionMap;
            #[cfg(not(feature = "pg15"))]
            let to_partition = pg_sys::ExecGetRootToChildMap(partition, executor);
            let row = match to_partition.as_ref() {
                Some(map) => {
                    pg_sys::execute_attr_map_slot(map.attrMap, row, (*partition).ri_PartitionTupleSlot)
                }
                None => row,
            };
            Routed { partition, row }
        }
    }
}
