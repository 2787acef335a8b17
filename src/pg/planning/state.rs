//! What is kept about each statement for as long as it is being planned.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Node, Oid, RelOptInfo};

use super::conditions::Term;

/// A statement that is being planned.
pub(super) struct Planning {
    pub context: pg_sys::MemoryContext,
    pub notes: *mut pg_sys::List,
    pub surcharge: f64,
    pub is_for_cursor: bool,
    /// Its aggregates were split so that shards could compute them.
    pub aggregates_remotely: bool,
    pub pruned: Vec<Pruned>,
}

/// A scan whose conditions have been changed for as long as its partitions are being opened.
pub(super) struct Pruned {
    pub relation: *mut RelOptInfo,
    pub added: *mut pg_sys::RestrictInfo,
    pub narrowing: Option<Narrowing>,
    /// The partition that was opened last.
    pub latest: *mut RelOptInfo,
}

#[derive(Clone)]
pub(super) struct Narrowing {
    pub list: *mut pg_sys::ScalarArrayOpExpr,
    pub whole: *mut Node,
    pub for_partition: std::rc::Rc<dyn Fn(Oid) -> Option<Term>>,
}

impl Narrowing {
    pub unsafe fn set(&self, array: *mut Node) {
        unsafe { (*(*(*self.list).args).elements.add(1)).ptr_value = array.cast() }
    }
}

thread_local! {
    /// A function that is evaluated for one plan may make another. `None` is one that is left alone.
    pub(super) static PLANNING: RefCell<Vec<Option<Planning>>> = const { RefCell::new(Vec::new()) };
}

/// `None` unless the plan that is being made takes notes. `work` must not plan.
pub(super) fn current<T>(work: impl FnOnce(&mut Planning) -> T) -> Option<T> {
    PLANNING.with_borrow_mut(|all| all.last_mut()?.as_mut().map(work))
}

pub(in crate::pg) fn is_under_way() -> bool {
    PLANNING.with_borrow(|all| !all.is_empty())
}

/// Makes the plan that is being made look dearer, so that the plan cache prefers one for the values at hand.
pub fn surcharge(cost: f64) {
    current(|it| it.surcharge += cost);
}
