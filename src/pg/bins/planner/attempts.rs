//! Plans a statement with the scan node, and again without it for the scans that turn out to be large, or beyond it.
//!
//! The planner expands a table into its partitions before it knows what their scans will cost, and cannot be made to do
//! so later. A second plan takes little time beside a large scan. It has parallel workers, and indexes of every kind.

use std::cell::RefCell;
use std::ptr::{from_mut, null_mut};
use std::rc::Rc;

use foldhash::HashMap;
use pgrx::pg_sys::{self, NodeTag, PlannedStmt, RangeTblEntry, RelOptInfo};

use super::costs;
use crate::pg::bins::guide::Hint;
use crate::pg::bins::shape::Shape;
use crate::pg::values::nodes::make;

/// The second plan for a large scan is taken unless it costs so many times as much as the first.
const BENEFIT_OF_DOUBT: f64 = 2.0;

/// One attempt at a plan.
#[derive(Default)]
struct Attempt {
    /// The numbers of the scans that are to be expanded.
    expanded: Vec<usize>,
    expands_all: bool,
    /// How many scans have been met that the node might serve. That numbers them alike in each attempt.
    met: usize,
    disguised: Vec<Disguised>,
    /// The tables that have a node or a gate in the plan.
    relied_on: Vec<Rc<Shape>>,
}

/// The scan of a table that the planner takes for a plain one.
pub(super) struct Disguised {
    number: usize,
    pub relation: *mut RelOptInfo,
    pub entry: *mut RangeTblEntry,
    pub shape: Rc<Shape>,
    /// Whether the node is not to serve the scan after all, so that this attempt's plan must not run.
    pub is_given_up: bool,
    /// Whether an index that the node cannot use might serve the scan better.
    pub may_lack_index: bool,
    /// What the chosen path costs each time that it runs, or 0 if none was chosen.
    pub cost: f64,
    /// What each of the node's paths is to do. A path has its position here.
    pub designs: Vec<Rc<Design>>,
    /// For each column that has been estimated, whether functions that may leak values may be given its statistics.
    pub may_show: HashMap<i16, bool>,
}

/// What a path of the node does beyond the planner's own paths under it, of which it has one for each search.
pub(super) struct Design {
    /// Whether the one search gives exactly the rows of the planner's path.
    pub is_exact: bool,
    pub ways: Vec<Way>,
}

/// How a search learns the bins of its rows.
pub(super) enum Way {
    /// From the entries of a global index.
    Global,
    Hinted(Hint),
    EveryBin,
}

thread_local! {
    /// The attempts that are under way, innermost last.
    static ATTEMPTS: RefCell<Vec<Attempt>> = const { RefCell::new(Vec::new()) };
}

/// Keeps an attempt on the stack until it is dropped.
struct UnderWay;

impl Drop for UnderWay {
    fn drop(&mut self) {
        ATTEMPTS.with_borrow_mut(Vec::pop);
    }
}

/// Makes the plan of a statement, in one attempt or more.
///
/// # Safety
/// Each call of `make_plan` returns a new plan of the same query, in the current context.
pub(in crate::pg) unsafe fn plan(mut make_plan: impl FnMut() -> *mut PlannedStmt) -> *mut PlannedStmt {
    let (first_plan, first) = unsafe { Attempt::default().make(&mut make_plan) };
    let first_cost = unsafe { costs::of_plan(first_plan) };
    let is_large = |scan: &Disguised| costs::is_large(scan.cost.min(first_cost), &scan.shape);
    // A small scan may be what makes a plan large, by running again and again.
    let may_repeat = |scan: &Disguised| scan.may_lack_index && costs::is_large(first_cost, &scan.shape);
    let unserved =
        first.disguised.iter().filter(|scan| scan.is_given_up || is_large(scan) || may_repeat(scan));
    let expanded = Vec::from_iter(unserved.map(|scan| scan.number));
    if expanded.is_empty() {
        return first_plan;
    }

    let (second_plan, second) = unsafe { Attempt { expanded, ..Attempt::default() }.make(&mut make_plan) };
    let benefit = if first.disguised.iter().any(is_large) { BENEFIT_OF_DOUBT } else { 1.0 };
    if !first.has_given_up() && unsafe { costs::of_plan(second_plan) } > first_cost * benefit {
        return first_plan;
    }
    if !second.has_given_up() {
        return second_plan;
    }
    let (last_plan, _) = unsafe { Attempt { expands_all: true, ..Attempt::default() }.make(&mut make_plan) };
    last_plan
}

impl Attempt {
    /// # Safety
    /// `make_plan` returns a new plan, in the current context.
    unsafe fn make(self, make_plan: impl FnOnce() -> *mut PlannedStmt) -> (*mut PlannedStmt, Self) {
        ATTEMPTS.with_borrow_mut(|attempts| attempts.push(self));
        let _under_way = UnderWay;
        let plan = make_plan();
        let attempt = with_current(std::mem::take);
        for shape in &attempt.relied_on {
            unsafe { rely_on(shape, &mut *plan) };
        }
        (plan, attempt)
    }

    fn has_given_up(&self) -> bool {
        self.disguised.iter().any(|scan| scan.is_given_up)
    }
}

/// Has a plan made again if a partition or a companion changes. The companions are locked with the plan's own tables,
/// and so before its snapshot is taken.
///
/// # Safety
/// The plan is new, and in the current context.
unsafe fn rely_on(shape: &Shape, plan: &mut PlannedStmt) {
    let relations = shape.members.iter().map(|member| member.oid).chain(shape.companions.iter().copied());
    let mut cells = Vec::from_iter(relations.map(|oid_value| pg_sys::ListCell { oid_value }));
    let length = cells.len() as i32;
    let list = pg_sys::List {
        type_: NodeTag::T_OidList,
        length,
        max_length: length,
        elements: cells.as_mut_ptr(),
        ..Default::default()
    };
    unsafe {
        if length > 0 {
            plan.relationOids = pg_sys::list_concat(plan.relationOids, &list);
        }
        for &companion in &shape.companions {
            let entry = make::<RangeTblEntry>(NodeTag::T_RangeTblEntry);
            entry.rtekind = pg_sys::RTEKind::RTE_RELATION;
            entry.relid = companion;
            entry.relkind = pg_sys::RELKIND_RELATION as _;
            entry.rellockmode = pg_sys::AccessShareLock as i32;
            entry.eref = pg_sys::makeAlias(c"sbp".as_ptr(), null_mut());
            plan.rtable = pg_sys::lappend(plan.rtable, from_mut(entry).cast());
        }
    }
}

fn with_current<T>(work: impl FnOnce(&mut Attempt) -> T) -> T {
    ATTEMPTS.with_borrow_mut(|attempts| work(attempts.last_mut().expect("a plan is being made")))
}

/// Counts a scan that the node might serve, and says whether it is to be disguised in this attempt.
pub(super) fn admit(relation: *mut RelOptInfo, entry: *mut RangeTblEntry, shape: &Rc<Shape>) -> bool {
    with_current(|attempt| {
        let number = attempt.met;
        attempt.met += 1;
        if attempt.expands_all || attempt.expanded.contains(&number) {
            return false;
        }
        attempt.disguised.push(Disguised {
            number,
            relation,
            entry,
            shape: shape.clone(),
            is_given_up: false,
            may_lack_index: false,
            cost: 0.0,
            designs: Vec::new(),
            may_show: HashMap::default(),
        });
        true
    })
}

/// Runs `work` on the disguised scan that `is_wanted`, if there is one. `work` must not plan.
pub(super) fn with_scan<T>(
    is_wanted: impl Fn(&Disguised) -> bool,
    work: impl FnOnce(&mut Disguised) -> T,
) -> Option<T> {
    ATTEMPTS.with_borrow_mut(|attempts| {
        attempts.last_mut()?.disguised.iter_mut().find(|scan| is_wanted(scan)).map(work)
    })
}

/// Notes that the plan has a node or a gate for a table.
pub(super) fn note_use(shape: &Rc<Shape>) {
    with_current(|attempt| {
        if attempt.relied_on.iter().all(|known| known.table != shape.table) {
            attempt.relied_on.push(shape.clone());
        }
    });
}
