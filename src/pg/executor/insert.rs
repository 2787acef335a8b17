//! Shows each row of a plain `INSERT` into a partitioned table before anything is done with it.

use pgrx::pg_sys::{self, ModifyTableState, NodeTag, Oid, PlanState};

use super::execution::Execution;
use super::wrapper::wrap;
use crate::pg::runtime::memory;
use crate::pg::values::fields::{Field, Fields};
use crate::pg::values::nodes::{cast, items};

/// An `INSERT` without `ON CONFLICT` into a partitioned table, whose executor has started.
pub struct Insert {
    pub table: Oid,
    node: *mut ModifyTableState,
}

impl Execution {
    /// The statement itself if it is such an `INSERT`, and those in its WITH clause.
    pub fn inserts(&mut self) -> Vec<Insert> {
        // SAFETY: the executor has started, and lists the nodes that write for a WITH clause.
        unsafe {
            let in_with = items::<PlanState>((*(*self.query).estate).es_auxmodifytables);
            in_with.chain([(*self.query).planstate]).filter_map(|node| Insert::of(node)).collect()
        }
    }
}

impl Insert {
    /// # Safety
    /// The node has been started.
    unsafe fn of(node: *mut PlanState) -> Option<Self> {
        unsafe {
            let node = cast::<ModifyTableState>(node.cast(), NodeTag::T_ModifyTableState)?;
            let plan = &*node.ps.plan.cast::<pg_sys::ModifyTable>();
            let is_wanted = plan.operation == pg_sys::CmdType::CMD_INSERT
                && plan.onConflictAction == pg_sys::OnConflictAction::ONCONFLICT_NONE
                && !node.mt_partition_tuple_routing.is_null();
            is_wanted.then(|| Self { table: (*(*node.rootResultRelInfo).ri_RelationDesc).rd_id, node })
        }
    }

    /// Runs `work` in the memory context of the statement.
    pub fn lasting<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the executor has started.
        unsafe { memory::within((*(*self.node).ps.state).es_query_cxt, work) }
    }

    /// Has `look` see some columns of each row as the plan gives it, before any trigger has.
    pub fn look_at_rows(self, fields: Vec<Field>, mut look: impl FnMut(Fields) + 'static) {
        // SAFETY: the plan under an INSERT gives rows with the columns of the table, and these go on unchanged.
        unsafe {
            wrap((*self.node).ps.lefttree, move |source| {
                let row = source.next();
                if !row.is_null() && u32::from((*row).tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0 {
                    look(fields.iter().map(|field| field.in_slot_of_plan(row)).collect());
                }
                row
            });
        }
    }
}
