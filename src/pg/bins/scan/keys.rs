//! The conditions on a partitioned index. They serve each of its parts, and the directory's copy too.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, ExprContext, IndexRuntimeKeyInfo, IndexScanDesc, List, Oid, PlanState, Relation, ScanDirection,
    ScanKey, Snapshot,
};

use crate::pg::bins::catalogs::open_partitioned;
use crate::pg::runtime::boundary::{guard, server};
use crate::pg::storage::index_scan;

// pgrx has no bindings for these.
unsafe extern "C-unwind" {
    fn ExecIndexBuildScanKeys(
        node: *mut PlanState,
        index: Relation,
        conditions: *mut List,
        is_order: bool,
        keys: *mut ScanKey,
        count: *mut c_int,
        computed: *mut *mut IndexRuntimeKeyInfo,
        computed_count: *mut c_int,
        arrays: *mut *mut pg_sys::IndexArrayKeyInfo,
        array_count: *mut c_int,
    );
    fn ExecIndexEvalRuntimeKeys(context: *mut ExprContext, computed: *mut IndexRuntimeKeyInfo, count: c_int);
}

pub(super) struct Keys {
    /// The partitioned index, which the lock on its table keeps from changing.
    pub index: Relation,
    pub direction: ScanDirection::Type,
    keys: ScanKey,
    count: c_int,
    /// The keys whose values are computed as each scan starts.
    computed: *mut IndexRuntimeKeyInfo,
    computed_count: c_int,
    /// The context that holds those values, or null if there are none.
    context: *mut ExprContext,
}

impl Keys {
    /// # Safety
    /// The conditions are on this B-tree, and part of the plan of the node, which is being started.
    pub unsafe fn new(index: Oid, conditions: *mut List, is_backward: bool, node: *mut PlanState) -> Self {
        let direction = if is_backward {
            ScanDirection::BackwardScanDirection
        } else {
            ScanDirection::ForwardScanDirection
        };
        unsafe {
            let index = open_partitioned(index);
            let mut new = Self {
                index,
                direction,
                keys: null_mut(),
                count: 0,
                computed: null_mut(),
                computed_count: 0,
                context: null_mut(),
            };
            let Self { keys, count, computed, computed_count, .. } = &mut new;
            guard(|| {
                ExecIndexBuildScanKeys(
                    node,
                    index,
                    conditions,
                    false,
                    keys,
                    count,
                    computed,
                    computed_count,
                    null_mut(),
                    null_mut(),
                );
            });
            if new.computed_count > 0 {
                new.context = pg_sys::CreateExprContext((*node).state);
            }
            new
        }
    }

    pub fn oid(&self) -> Oid {
        // SAFETY: the index is open.
        unsafe { (*self.index).rd_id }
    }

    /// Gives the keys the values that their terms have now. No scan may be using the old ones.
    pub fn compute(&mut self) {
        // SAFETY: the terms read no row, and their values last until the next call.
        unsafe {
            if let Some(context) = self.context.as_ref() {
                pg_sys::MemoryContextReset(context.ecxt_per_tuple_memory);
                guard(|| ExecIndexEvalRuntimeKeys(self.context, self.computed, self.computed_count));
            }
        }
    }

    /// Begins a scan with these keys. If it `wants_entries`, it gives the index's own values too.
    ///
    /// # Safety
    /// The index is one of the table, and has the columns and the classes of the partitioned one.
    pub unsafe fn begin(
        &self,
        table: Relation,
        index: Relation,
        snapshot: Snapshot,
        wants_entries: bool,
    ) -> IndexScanDesc {
        unsafe {
            let scan = index_scan::begin(table, index, snapshot, self.count);
            (*scan).xs_want_itup = wants_entries;
            server!(index_rescan(scan, self.keys, self.count, null_mut(), 0));
            scan
        }
    }

    pub fn close(self) {
        // SAFETY: the index is open.
        unsafe { pg_sys::RelationClose(self.index) }
    }
}
