//! What is kept about each statement for as long as it is being planned.

use std::cell::RefCell;
use std::ptr::null_mut;

use pgrx::pg_sys;

use super::pruned::Pruned;
use crate::pg::runtime::variable::Variable;

/// A statement that is being planned, and whose plan takes notes.
pub(super) struct Planning {
    /// The memory context in which the plan is made.
    pub context: pg_sys::MemoryContext,
    /// The notes that have been taken so far, as they will be stored.
    pub notes: *mut pg_sys::List,
    /// What is to be added to the cost of the plan.
    pub surcharge: f64,
    pub is_for_cursor: bool,
    /// Whether the statement's aggregates were split so that shards could compute them.
    pub aggregates_remotely: bool,
    /// The scans whose partitions are being opened, and whose conditions are changed until then.
    pub pruned: Vec<Pruned>,
    /// Every table that has been pruned.
    pub ever_pruned: Vec<*mut pg_sys::RelOptInfo>,
}

impl Planning {
    /// The state for a plan that is about to be made in the current context.
    pub fn new(cursor_options: i32) -> Self {
        Self {
            // SAFETY: only a variable of this process is read.
            context: unsafe { pg_sys::CurrentMemoryContext },
            notes: null_mut(),
            surcharge: 0.0,
            is_for_cursor: cursor_options & pg_sys::CURSOR_OPT_FAST_PLAN as i32 != 0,
            aggregates_remotely: false,
            pruned: Vec::new(),
            ever_pruned: Vec::new(),
        }
    }
}

thread_local! {
    /// The statements that are being planned, innermost last: a function that is evaluated for one plan may make
    /// another. `None` stands for a plan that takes no notes, and is left alone.
    static STACK: RefCell<Vec<Option<Planning>>> = const { RefCell::new(Vec::new()) };
}

/// The length of [`STACK`], which the hooks ask for every relation of every statement.
static DEPTH: Variable<usize> = Variable::new(0);

/// Keeps a statement on the stack until it is dropped.
pub(super) struct Frame {
    /// The value to put back in this setting, which splitting aggregates turns on.
    enable_partitionwise_aggregate: bool,
}

impl Frame {
    pub fn push(planning: Option<Planning>) -> Self {
        STACK.with_borrow_mut(|stack| stack.push(planning));
        DEPTH.set(DEPTH.get() + 1);
        // SAFETY: the setting is a plain variable.
        Self { enable_partitionwise_aggregate: unsafe { pg_sys::enable_partitionwise_aggregate } }
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        STACK.with_borrow_mut(Vec::pop);
        DEPTH.set(DEPTH.get() - 1);
        // SAFETY: the setting is a plain variable.
        unsafe { pg_sys::enable_partitionwise_aggregate = self.enable_partitionwise_aggregate };
    }
}

/// Makes a plan that takes no notes, in the midst of making one that does.
pub(in crate::pg) fn without_notes<T>(make_plan: impl FnOnce() -> T) -> T {
    let _frame = Frame::push(None);
    make_plan()
}

/// Runs `work` on the state of the plan that is being made, if that plan takes notes. `work` must not plan.
pub(super) fn with_current<T>(work: impl FnOnce(&mut Planning) -> T) -> Option<T> {
    STACK.with_borrow_mut(|stack| {
        let planning = stack.last_mut()?.as_mut()?;
        Some(work(planning))
    })
}

/// Whether the plan that is being made takes notes.
pub(in crate::pg) fn takes_notes() -> bool {
    STACK.with_borrow(|stack| matches!(stack.last(), Some(Some(_))))
}

/// Whether the plan that is being made is for a cursor, whose current row `WHERE CURRENT OF` may ask for.
pub(in crate::pg) fn is_for_cursor() -> bool {
    with_current(|planning| planning.is_for_cursor) == Some(true)
}

/// Whether a lookup has left partitions out of a table that is being planned, or has found that it needs them all.
pub(in crate::pg) fn is_pruned(table: *mut pg_sys::RelOptInfo) -> bool {
    with_current(|planning| planning.ever_pruned.contains(&table)) == Some(true)
}

/// Whether a plan that takes notes is being made, at this level or an outer one.
#[inline]
pub(in crate::pg) fn is_under_way() -> bool {
    DEPTH.get() > 0
}

/// Makes the plan that is being made look dearer, so that the plan cache prefers one for the values at hand.
pub fn surcharge(cost: f64) {
    with_current(|planning| planning.surcharge += cost);
}
