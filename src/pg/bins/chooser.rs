//! Finds the partitions that can hold a scan's rows, under the snapshot of the statement that runs.

use pgrx::pg_sys::{self, ExprContext, ExprState, Oid, PlanState, Snapshot};

use super::guide::guide;
use super::plan::PlannedHint;
use super::shape::Shape;
use crate::pg::catalog::cache;
use crate::pg::catalog::roles::sees_all_of;
use crate::pg::planning::term::{Term, Values};
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::memory;
use crate::pg::values::nodes::{evaluate, items};

/// Whether a statement may go by the directory and the routes of a table.
pub(super) struct Trust {
    table: Oid,
    snapshot: Snapshot,
    holds: bool,
    /// The generation of the caches in which that was settled. A layout may be dropped under a cursor.
    settled_in: Option<u64>,
}

impl Trust {
    /// # Safety
    /// The snapshot outlives the result.
    pub unsafe fn new(table: Oid, snapshot: Snapshot) -> Self {
        Self { table, snapshot, holds: false, settled_in: None }
    }

    pub fn holds(&mut self) -> bool {
        if self.settled_in != Some(cache::generation()) {
            self.holds = self.under_snapshot(|| (guide().is_trusted)(self.table));
            self.settled_in = Some(cache::generation());
        }
        self.holds
    }

    /// Whether the directory may be searched. That takes no lookup once it is known of an older snapshot, since whatever
    /// breaks the seal or changes the directory's columns is a change to the catalogs.
    pub fn holds_for_directory(&mut self, shape: &Shape) -> bool {
        // SAFETY: the snapshot is registered, and the calls read only this backend's own state.
        unsafe {
            let has_written = pg_sys::GetTopTransactionIdIfAny() != pg_sys::InvalidTransactionId;
            if has_written || !shape.is_current() {
                return self.holds();
            }
            let pg_sys::SnapshotData { xmin, xmax, .. } = *self.snapshot;
            if shape.served_before.get().is_some_and(|served| !pg_sys::TransactionIdPrecedes(xmin, served)) {
                return true;
            }
            if self.holds() && shape.served_before.get().is_none() {
                shape.served_before.set(Some(xmax));
            }
        }
        self.holds
    }

    fn under_snapshot<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the snapshot is registered. After an error the abort pops it.
        unsafe {
            pg_sys::PushActiveSnapshot(self.snapshot);
            let result = work();
            pg_sys::PopActiveSnapshot();
            result
        }
    }
}

/// A hint whose terms are ready to be evaluated.
pub(super) struct Chooser {
    pub lookup: Vec<u32>,
    terms: Vec<PreparedTerm>,
    context: *mut ExprContext,
}

struct PreparedTerm {
    term: Term,
    state: *mut ExprState,
    is_list: bool,
}

impl Chooser {
    /// `None` if the node must read every bin.
    ///
    /// # Safety
    /// The hint is part of this node's plan, and the node is being started.
    pub unsafe fn new(hint: PlannedHint, table: Oid, node: *mut PlanState) -> Option<Self> {
        let executor = unsafe { &*(*node).state };
        // A row that was changed meanwhile is checked again in its newest version, which the snapshot has no bin for.
        let is_recheck = !executor.es_epq_active.is_null();
        // EXPLAIN ANALYZE would show that a bin has a row which the caller may not see.
        let would_reveal = executor.es_instrument != 0 && !sees_all_of(table);
        if is_recheck || would_reveal {
            return None;
        }

        let prepare = |(term, is_list): (*mut pg_sys::Expr, bool)| PreparedTerm {
            term: Term::new(term.cast()),
            state: unsafe { server!(ExecInitExpr(term, node)) },
            is_list,
        };
        unsafe {
            let terms = items(hint.terms).zip(hint.are_lists).map(prepare).collect();
            Some(Self { lookup: hint.lookup, terms, context: (*node).ps_ExprContext })
        }
    }

    /// The values that the terms have now, with each array as one value.
    pub fn values(&self) -> Vec<Values> {
        self.evaluate(|_| false)
    }

    fn evaluate(&self, is_taken_apart: fn(&PreparedTerm) -> bool) -> Vec<Values> {
        // SAFETY: the terms read no row. What they allocate is freed before the node's next row.
        unsafe {
            let value_of = |prepared: &PreparedTerm| {
                prepared.term.values(evaluate(prepared.state, self.context), is_taken_apart(prepared))
            };
            memory::within((*self.context).ecxt_per_tuple_memory, || {
                self.terms.iter().map(value_of).collect()
            })
        }
    }

    /// The positions of the members that can have rows with these values, in order. `None` stands for all.
    pub fn members(&self, shape: &Shape, trust: &mut Trust) -> Option<Vec<usize>> {
        if !trust.holds() {
            return None;
        }
        let values = self.evaluate(|prepared| prepared.is_list);
        // SAFETY: the context is reset before the node's next row, and nothing that the lookup allocates outlives it.
        let bins = unsafe {
            let look_up = || trust.under_snapshot(|| (guide().bins)(shape.table, &self.lookup, values));
            memory::within((*self.context).ecxt_per_tuple_memory, look_up)
        }?;
        let mut members =
            Vec::from_iter(bins.into_iter().filter_map(|bin| shape.member_for(bin.map(i64::from))));
        members.sort_unstable();
        members.dedup();
        Some(members)
    }
}
