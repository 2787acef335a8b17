//! The scans of a plan that postgres_fdw has made, and the queries that it sends for them.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::execution::Execution;
use crate::pg::runtime::boundary::{guard, server};
use crate::pg::runtime::memory;
use crate::pg::sql::builder::Sql;
use crate::pg::values::nodes::{cast, list_of};

/// It has begun, and has fetched nothing.
#[derive(Clone, Copy)]
pub struct RemoteScan(*mut pg_sys::ForeignScanState);

impl Execution {
    /// The plain and foreign tables of the plan, each foreign one with a scan that reads it, if there is one.
    pub fn tables(&self) -> Vec<(Oid, Option<RemoteScan>)> {
        let tables: Vec<_> =
            (1..).zip(self.entries()).filter(|it| b"rf".contains(&(it.1.relkind as u8))).collect();
        let nodes =
            if tables.iter().any(|it| it.1.relkind as u8 == b'f') { self.nodes() } else { Vec::new() };
        // SAFETY: each node is cast to the type that its tag names.
        let scan = |number: i32| unsafe {
            let scans = nodes
                .iter()
                .filter_map(|it| cast::<pg_sys::ForeignScanState>(it.cast(), NodeTag::T_ForeignScanState));
            let reads = |it: &RemoteScan| pg_sys::bms_is_member(number, it.plan().fs_relids);
            scans.map(|it| RemoteScan(it)).find(reads)
        };
        tables.into_iter().map(|(number, entry)| (entry.relid, scan(number))).collect()
    }
}

impl RemoteScan {
    fn plan(&self) -> &pg_sys::ForeignScan {
        // SAFETY: the plan outlives its executor.
        unsafe { &*(*self.0).ss.ps.plan.cast() }
    }

    /// Whether a query of no columns gives a row. It goes through this scan's connection, and so has its snapshot.
    ///
    /// Nothing else can: postgres_fdw exports no way to its connections.
    pub fn gives_row(self, query: &Sql) -> bool {
        let (text, _) = query.render();
        // SAFETY: the caller knows the table to be postgres_fdw's, for which a scan is its query, the columns to
        // fetch, and how many rows at a time. The node is ended before the executor goes on.
        unsafe {
            let state = (*self.0).ss.ps.state;
            memory::within((*state).es_query_cxt, || {
                let plan =
                    &mut *pg_sys::palloc(size_of::<pg_sys::ForeignScan>()).cast::<pg_sys::ForeignScan>();
                *plan = *self.plan();
                plan.scan.plan = pg_sys::Plan { type_: NodeTag::T_ForeignScan, ..Default::default() };
                (plan.operation, plan.resultRelation) = (pg_sys::CmdType::CMD_SELECT, 0);
                (plan.fdw_exprs, plan.fdw_recheck_quals) = (null_mut(), null_mut());
                let text = pg_sys::makeString(pg_sys::pstrdup(text.as_ptr())).cast::<pg_sys::Node>();
                plan.fdw_private = list_of([text, null_mut(), pg_sys::makeInteger(2).cast()]);
                let node = server!(ExecInitNode(std::ptr::from_mut(plan).cast(), state, 0));
                let next = (*node).ExecProcNode.expect("it is initialized");
                let slot = guard(|| next(node));
                let has_row =
                    slot.as_ref().is_some_and(|it| u32::from(it.tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0);
                server!(ExecEndNode(node));
                has_row
            })
        }
    }
}
