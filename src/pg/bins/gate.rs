//! A gate stands above the scan of one partition, and runs it only if the partition can have rows for the values at hand.
//!
//! All the gates of a statement that make the same lookup share its last answer.

use std::cell::RefCell;
use std::ffi::c_int;
use std::ptr::null_mut;
use std::rc::{Rc, Weak};
use std::sync::LazyLock;

use pgrx::pg_sys::{self, CustomScan, CustomScanState, EState, PlanState, TupleTableSlot};

use super::chooser::{Chooser, Trust};
use super::guide::guide;
use super::node;
use super::plan::GatePlan;
use super::shape::Shape;
use crate::pg::planning::limits::GATE;
use crate::pg::planning::term::Values;
use crate::pg::runtime::boundary::{callback, guard, server};
use crate::pg::runtime::memory;
use crate::pg::values::nodes::{evaluate, list_of};

static PLAN_METHODS: LazyLock<usize> = LazyLock::new(|| {
    let create = |_: *mut CustomScan| node::create::<Gate>(*RUN_METHODS as *const _);
    node::lasting(pg_sys::CustomScanMethods {
        CustomName: GATE.as_ptr(),
        CreateCustomScanState: Some(callback(create)),
    })
});

static RUN_METHODS: LazyLock<usize> = LazyLock::new(|| {
    node::lasting(pg_sys::CustomExecMethods {
        CustomName: GATE.as_ptr(),
        BeginCustomScan: Some(callback(begin)),
        ExecCustomScan: Some(callback(next)),
        ReScanCustomScan: Some(callback(start_over)),
        EndCustomScan: Some(callback(end)),
        ..Default::default()
    })
});

pub(super) fn plan_methods() -> *const pg_sys::CustomScanMethods {
    *PLAN_METHODS as *const _
}

pub(super) fn register() {
    // SAFETY: the methods last as long as the process.
    unsafe { pg_sys::RegisterCustomScanMethods(plan_methods()) }
}

struct Gate {
    child: *mut PlanState,
    /// `None` for a gate that is always open.
    keeper: Option<Keeper>,
    /// `None` until the first row of a scan is asked for.
    is_open: Option<bool>,
    /// Whether the child is to start over before it runs.
    is_rewound: bool,
}

/// Tells whether one gate is to open.
struct Keeper {
    member: usize,
    chooser: Chooser,
    shared: Rc<RefCell<Shared>>,
}

/// What the gates share that make one lookup in one statement.
struct Shared {
    executor: *mut EState,
    lookup: Vec<u32>,
    shape: Rc<Shape>,
    trust: Trust,
    /// The values that were looked up last, if any were.
    values: Option<Vec<Values>>,
    /// The members that they led to, with `None` for all.
    members: Option<Vec<usize>>,
}

thread_local! {
    static SHARED: RefCell<Vec<Weak<RefCell<Shared>>>> = const { RefCell::new(Vec::new()) };
}

impl Keeper {
    /// # Safety
    /// The plan is that of the node, which is being started.
    unsafe fn new(plan: GatePlan, node: *mut PlanState) -> Option<Self> {
        let executor = unsafe { (*node).state };
        let chooser = unsafe { Chooser::new(plan.hint?, plan.table, node) }?;
        let serves = |shared: &Rc<RefCell<Shared>>| {
            let Ok(shared) = shared.try_borrow() else { return false };
            shared.executor == executor && shared.shape.table == plan.table && shared.lookup == chooser.lookup
        };
        let found = SHARED.with_borrow_mut(|all| {
            all.retain(|shared| shared.strong_count() > 0);
            all.iter().filter_map(Weak::upgrade).find(serves)
        });
        let shared = found.unwrap_or_else(|| {
            let shape = (guide().shape)(plan.table);
            let trust = unsafe { Trust::new(plan.table, (*executor).es_snapshot) };
            let lookup = chooser.lookup.clone();
            let shared =
                Rc::new(RefCell::new(Shared { executor, lookup, shape, trust, values: None, members: None }));
            SHARED.with_borrow_mut(|all| all.push(Rc::downgrade(&shared)));
            shared
        });
        let member = shared.borrow().shape.members.iter().position(|member| member.oid == plan.partition)?;
        Some(Self { member, chooser, shared })
    }

    fn opens(&self) -> bool {
        // Evaluating the terms may run a subquery that has gates too. After this, it has its result.
        let values = Some(self.chooser.values());
        let shared = &mut *self.shared.borrow_mut();
        if shared.values != values {
            shared.members = self.chooser.members(&shared.shape, &mut shared.trust);
            shared.values = values;
        }
        shared.members.as_ref().is_none_or(|members| members.binary_search(&self.member).is_ok())
    }
}

// SAFETY, for the functions below: the executor passes a node that these methods have made. Its plan has one child, whose
// columns are those of the node's own slot.

fn begin(node: *mut CustomScanState, executor: *mut EState, flags: c_int) {
    unsafe {
        let plan = &*(*node).ss.ps.plan.cast::<CustomScan>();
        let child = server!(ExecInitNode(
            pg_sys::list_nth(plan.custom_plans, 0).cast::<pg_sys::Plan>(),
            executor,
            flags
        ));
        (*node).custom_ps = list_of([child]);
        let keeper = Keeper::new(GatePlan::stored_in(plan), node.cast());
        node::set_state(node, Gate { child, keeper, is_open: None, is_rewound: false });
    }
}

fn next(node: *mut CustomScanState) -> *mut TupleTableSlot {
    unsafe {
        let gate = node::state::<Gate>(node);
        let context = (*node).ss.ps.ps_ExprContext;
        pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
        if !*gate.is_open.get_or_insert_with(|| gate.keeper.as_ref().is_none_or(Keeper::opens)) {
            return null_mut();
        }

        if std::mem::take(&mut gate.is_rewound) {
            server!(ExecReScan(gate.child));
        }
        let next_row = (*gate.child).ExecProcNode.expect("it is initialized");
        let row = guard(|| next_row(gate.child));
        if !node::holds_row(row) {
            return null_mut();
        }

        let slot = (*node).ss.ss_ScanTupleSlot;
        lend(row, slot);
        let Some(projection) = (*node).ss.ps.ps_ProjInfo.as_mut() else { return slot };
        (*context).ecxt_scantuple = slot;
        project(projection)
    }
}

/// Has a virtual slot stand for the row in another.
unsafe fn lend(row: *mut TupleTableSlot, slot: *mut TupleTableSlot) {
    unsafe {
        pg_sys::ExecClearTuple(slot);
        pg_sys::slot_getallattrs(row);
        let width = (*(*slot).tts_tupleDescriptor).natts as usize;
        (*slot).tts_values.copy_from_nonoverlapping((*row).tts_values, width);
        (*slot).tts_isnull.copy_from_nonoverlapping((*row).tts_isnull, width);
        pg_sys::ExecStoreVirtualTuple(slot);
    }
}

/// Does as the server's `ExecProject`, and lets an error of the user's expressions pass whole.
unsafe fn project(projection: &mut pg_sys::ProjectionInfo) -> *mut TupleTableSlot {
    unsafe {
        let result = projection.pi_state.resultslot;
        let context = projection.pi_exprContext;
        pg_sys::ExecClearTuple(result);
        memory::within((*context).ecxt_per_tuple_memory, || evaluate(&raw mut projection.pi_state, context));
        pg_sys::ExecStoreVirtualTuple(result)
    }
}

/// The child starts over only when it is next run, which for a shard saves a message.
fn start_over(node: *mut CustomScanState) {
    unsafe {
        let gate = node::state::<Gate>(node);
        gate.is_open = None;
        gate.is_rewound = true;
        if !(*node).ss.ps.chgParam.is_null() {
            pg_sys::UpdateChangedParamSet(gate.child, (*node).ss.ps.chgParam);
        }
    }
}

fn end(node: *mut CustomScanState) {
    unsafe { server!(ExecEndNode(node::state::<Gate>(node).child)) }
}
