//! What the executor calls to start, run and end the scan node.

use std::ffi::c_int;
use std::ptr::null_mut;
use std::sync::LazyLock;

use foldhash::HashSet;
use pgrx::pg_sys::{self, CustomScanState, EState, ScanDirection, ScanState, TupleTableSlot};

use super::explain;
use super::rows::{Place, Rows};
use super::search::Search;
use super::trail::Trail;
use crate::pg::bins::chooser::Trust;
use crate::pg::bins::guide::guide;
use crate::pg::bins::node;
use crate::pg::bins::plan::ScanPlan;
use crate::pg::catalog::cache;
use crate::pg::runtime::boundary::{callback, server};

const NAME: &std::ffi::CStr = c"Bins";

static PLAN_METHODS: LazyLock<usize> = LazyLock::new(|| {
    let create = |_: *mut pg_sys::CustomScan| node::create::<Scan>(*RUN_METHODS as *const _);
    node::lasting(pg_sys::CustomScanMethods {
        CustomName: NAME.as_ptr(),
        CreateCustomScanState: Some(callback(create)),
    })
});

static RUN_METHODS: LazyLock<usize> = LazyLock::new(|| {
    node::lasting(pg_sys::CustomExecMethods {
        CustomName: NAME.as_ptr(),
        BeginCustomScan: Some(callback(begin)),
        ExecCustomScan: Some(callback(next_that_qualifies)),
        ReScanCustomScan: Some(callback(start_over)),
        EndCustomScan: Some(callback(end)),
        ExplainCustomScan: Some(callback(describe)),
        ..Default::default()
    })
});

pub(in crate::pg::bins) fn plan_methods() -> *const pg_sys::CustomScanMethods {
    *PLAN_METHODS as *const _
}

pub(in crate::pg::bins) fn register() {
    // SAFETY: the methods last as long as the process.
    unsafe { pg_sys::RegisterCustomScanMethods(plan_methods()) }
}

struct Scan {
    forward: Forward,
    trail: Option<Trail>,
}

/// The scan as it goes from its first row to its last.
struct Forward {
    rows: Rows,
    trust: Trust,
    searches: Vec<Search>,
    /// The position of the search that is under way.
    current: usize,
    /// The rows that have been given, if there are several searches.
    given: HashSet<Place>,
}

impl Forward {
    /// Puts the next row in the node's slot. Returns false if there is none.
    fn advance(&mut self) -> bool {
        let may_repeat = self.searches.len() > 1;
        while let Some(search) = self.searches.get_mut(self.current) {
            if !search.advance(&mut self.rows, &mut self.trust) {
                search.stop();
                self.current += 1;
            } else if !may_repeat || self.given.insert(self.rows.place()) {
                return true;
            }
        }
        false
    }

    fn stop(&mut self) {
        self.rows.clear();
        if let Some(search) = self.searches.get_mut(self.current) {
            search.stop();
        }
        self.current = 0;
        self.given.clear();
    }
}

// SAFETY, for the functions below: the executor passes a node that these methods have made.

fn begin(node: *mut CustomScanState, executor: *mut EState, flags: c_int) {
    unsafe {
        let plan = ScanPlan::stored_in(&*(*node).ss.ps.plan.cast());
        // The snapshot may see rows in a partition that is newer than the plan.
        cache::catch_up();
        let shape = (guide().shape)(plan.table);
        let goes_back = flags & pg_sys::EXEC_FLAG_BACKWARD as c_int != 0;
        let needs_place = plan.needs_place || goes_back || plan.searches.len() > 1;

        let rows = Rows::new(&raw mut (*node).ss, shape, plan.columns, needs_place);
        let searches =
            plan.searches.into_iter().map(|search| Search::new(search, &rows, node.cast())).collect();
        let trust = Trust::new(plan.table, (*executor).es_snapshot);
        let forward = Forward { rows, trust, searches, current: 0, given: HashSet::default() };
        node::set_state(node, Scan { forward, trail: goes_back.then(Trail::new) });
    }
}

fn next_that_qualifies(node: *mut CustomScanState) -> *mut TupleTableSlot {
    // The node's rows are never locked, so none is ever checked again.
    let recheck = |_: *mut ScanState, _: *mut TupleTableSlot| true;
    unsafe { server!(ExecScan(node.cast::<ScanState>(), Some(callback(next)), Some(callback(recheck)))) }
}

fn next(node: *mut ScanState) -> *mut TupleTableSlot {
    let Scan { forward, trail } = unsafe { node::state(node.cast()) };
    let has_row = match trail {
        None => forward.advance(),
        Some(trail) => {
            let is_forward =
                unsafe { (*(*node).ps.state).es_direction } != ScanDirection::BackwardScanDirection;
            next_along(trail, forward, is_forward)
        }
    };
    if has_row {
        unsafe { (*node).ss_ScanTupleSlot }
    } else {
        forward.rows.clear();
        null_mut()
    }
}

/// Puts the next row of a scan that may go back in the node's slot. Returns false if there is none.
fn next_along(trail: &mut Trail, forward: &mut Forward, is_forward: bool) -> bool {
    if let Some(place) = trail.retrace(is_forward) {
        forward.rows.give_again(place);
        return true;
    }
    if !is_forward {
        return false;
    }
    let has_row = forward.advance();
    if has_row {
        trail.add(forward.rows.place());
    } else {
        trail.note_end();
    }
    has_row
}

fn start_over(node: *mut CustomScanState) {
    let Scan { forward, trail } = unsafe { node::state(node) };
    forward.stop();
    if let Some(trail) = trail {
        trail.clear();
    }
    unsafe { server!(ExecScanReScan(node.cast::<ScanState>())) };
}

fn end(node: *mut CustomScanState) {
    let Scan { forward, trail } = unsafe { node::state(node) };
    forward.stop();
    for search in forward.searches.drain(..) {
        search.close();
    }
    forward.rows.close();
    if let Some(trail) = trail.take() {
        trail.close();
    }
}

fn describe(node: *mut CustomScanState, ancestors: *mut pg_sys::List, output: *mut pg_sys::ExplainState) {
    unsafe {
        let Scan { forward, .. } = node::state(node);
        explain::describe(&*(*node).ss.ps.plan.cast(), &forward.rows, ancestors, output);
    }
}
