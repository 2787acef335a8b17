//! The scans of a plan that postgres_fdw has made, and the queries that it sends for them.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, ForeignScan, ForeignScanState, NodeTag, Oid, PlanState};

use super::execution::Execution;
use crate::pg::runtime::boundary::{guard, server};
use crate::pg::runtime::memory;
use crate::pg::sql::builder::Sql;
use crate::pg::values::nodes::{cast, list_of};

/// How many rows [`RemoteScan::gives_row`] fetches at a time.
const FETCH_SIZE: i32 = 2;

/// A foreign scan that has begun, and has fetched nothing.
#[derive(Clone, Copy)]
pub struct RemoteScan {
    node: *mut ForeignScanState,
}

/// A plain or foreign table of a plan.
pub struct PlannedTable {
    pub table: Oid,
    /// A foreign scan that reads the table, if there is one.
    pub scan: Option<RemoteScan>,
}

impl Execution {
    /// The plain and foreign tables of the plan.
    pub fn tables(&self) -> Vec<PlannedTable> {
        let has_foreign_table =
            self.entries().any(|entry| entry.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE);
        let mut scans = Vec::new();
        if has_foreign_table {
            scans.extend(self.nodes().into_iter().filter_map(RemoteScan::of));
        }

        let mut tables = Vec::new();
        for (number, entry) in (1..).zip(self.entries()) {
            if matches!(entry.relkind as u8, pg_sys::RELKIND_RELATION | pg_sys::RELKIND_FOREIGN_TABLE) {
                let scan = scans.iter().find(|scan| scan.reads_entry(number));
                tables.push(PlannedTable { table: entry.relid, scan: scan.copied() });
            }
        }
        tables
    }
}

impl RemoteScan {
    /// `None` unless this node of a running plan is a foreign scan.
    fn of(node: *mut PlanState) -> Option<Self> {
        // SAFETY: the node is cast to the type that its tag names.
        let node = unsafe { cast::<ForeignScanState>(node.cast(), NodeTag::T_ForeignScanState) }?;
        Some(Self { node })
    }

    fn plan(&self) -> &ForeignScan {
        // SAFETY: the plan outlives its executor.
        unsafe { &*(*self.node).ss.ps.plan.cast() }
    }

    /// Whether the scan reads the entry that has this number in the range table.
    fn reads_entry(&self, number: i32) -> bool {
        // SAFETY: the set belongs to the plan, which outlives its executor.
        unsafe { pg_sys::bms_is_member(number, self.plan().fs_relids) }
    }

    /// Whether a query of no columns gives a row. It goes through this scan's connection, and so has its snapshot.
    ///
    /// Only a scan can do that: postgres_fdw exports no way to its connections.
    pub fn gives_row(self, query: &Sql) -> bool {
        let (text, _) = query.render();
        // SAFETY: the caller knows the table to be postgres_fdw's. The new node is ended before the executor goes on.
        unsafe {
            let executor = (*self.node).ss.ps.state;
            memory::within((*executor).es_query_cxt, || {
                let plan = self.plan_for(&text);
                let node = server!(ExecInitNode(plan.cast(), executor, 0));
                let next_row = (*node).ExecProcNode.expect("it is initialized");
                let slot = guard(|| next_row(node));
                let has_row = !slot.is_null() && u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0;
                server!(ExecEndNode(node));
                has_row
            })
        }
    }

    /// A copy of this scan's plan, in the current context, that sends another query and fetches no columns.
    ///
    /// # Safety
    /// The scan is postgres_fdw's, whose private list is the query, the columns to fetch, and how many rows at a time.
    unsafe fn plan_for(&self, query: &CStr) -> *mut ForeignScan {
        let plan = unsafe { &mut *pg_sys::palloc(size_of::<ForeignScan>()).cast::<ForeignScan>() };
        *plan = *self.plan();
        plan.scan.plan = pg_sys::Plan { type_: NodeTag::T_ForeignScan, ..Default::default() };
        plan.operation = pg_sys::CmdType::CMD_SELECT;
        plan.resultRelation = 0;
        plan.fdw_exprs = null_mut();
        plan.fdw_recheck_quals = null_mut();

        let query = unsafe { pg_sys::makeString(pg_sys::pstrdup(query.as_ptr())) };
        let fetch_size = unsafe { pg_sys::makeInteger(FETCH_SIZE) };
        plan.fdw_private = list_of([query.cast::<pg_sys::Node>(), null_mut(), fetch_size.cast()]);
        plan
    }
}
