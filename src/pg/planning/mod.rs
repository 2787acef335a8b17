//! Plans that rest on the contents of tables.
//!
//! A plan is made under one snapshot and run under another, perhaps days later. So each fact that went into it is
//! kept in it as a [`Note`], along with the query. If one no longer holds when the plan is to run, it is made again.

mod aggregates;
mod conditions;
pub mod ctids;
mod estimates;
mod filter;
mod limits;
mod query;
mod scan;

pub use conditions::{Condition, Term, Values};
pub use estimates::{expected_rows, support_rows};
pub use filter::PartitionScan;
pub(super) use limits::pass_limits_on;
pub use query::{FunctionScan, Query};
pub use scan::{Probes, Scan};
pub(super) use scan::{on_paths, on_relation};

use std::cell::RefCell;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, NodeTag, PlannedStmt};

use super::nodes::{cast, copied, items, list_of, make};
use super::{Call, Type, Value, memory};

/// A fact, in a form that the plan cache can copy.
pub struct Note {
    pub numbers: Vec<i64>,
    pub terms: Vec<Term>,
}

/// A statement that is being planned.
struct Planning {
    context: pg_sys::MemoryContext,
    notes: *mut pg_sys::List,
    surcharge: f64,
    is_for_cursor: bool,
    /// Its aggregates were split so that shards could compute them.
    aggregates_remotely: bool,
    pruned: Vec<scan::Pruned>,
}

thread_local! {
    /// A function that is evaluated for one plan may make another. `None` is one that is left alone.
    static PLANNING: RefCell<Vec<Option<Planning>>> = const { RefCell::new(Vec::new()) };
}

/// `None` unless the plan that is being made takes notes. `work` must not plan.
fn current<T>(work: impl FnOnce(&mut Planning) -> T) -> Option<T> {
    PLANNING.with_borrow_mut(|all| all.last_mut()?.as_mut().map(work))
}

pub(super) fn is_under_way() -> bool {
    PLANNING.with_borrow(|all| !all.is_empty())
}

/// Makes a plan, which takes notes if there is a query to keep for making it again.
///
/// # Safety
/// `plan` returns a new plan of that query, in the current context.
pub(super) unsafe fn taking_notes(
    original: Option<(*mut pg_sys::Query, i32)>,
    plan: impl FnOnce() -> *mut PlannedStmt,
) -> *mut PlannedStmt {
    /// With the setting that splitting aggregates turns on.
    struct Frame(bool);
    impl Drop for Frame {
        fn drop(&mut self) {
            PLANNING.with_borrow_mut(Vec::pop);
            // SAFETY: a plain variable.
            unsafe { pg_sys::enable_partitionwise_aggregate = self.0 };
        }
    }
    unsafe {
        let context = pg_sys::CurrentMemoryContext;
        let planning = original.map(|(_, options)| Planning {
            is_for_cursor: options & pg_sys::CURSOR_OPT_FAST_PLAN as i32 != 0,
            context,
            notes: null_mut(),
            surcharge: 0.0,
            aggregates_remotely: false,
            pruned: Vec::new(),
        });
        PLANNING.with_borrow_mut(|all| all.push(planning));
        let (_frame, plan) = (Frame(pg_sys::enable_partitionwise_aggregate), &mut *plan());
        let (notes, surcharge) = current(|it| (it.notes, it.surcharge)).unwrap_or((null_mut(), 0.0));
        (*plan.planTree).total_cost += surcharge;
        // An entry of this kind is copied whole, and nothing reads it or sends it to a worker.
        if let Some((query, options)) = original.filter(|_| !notes.is_null()) {
            let entry = make::<pg_sys::RangeTblEntry>(NodeTag::T_RangeTblEntry);
            (entry.rtekind, entry.eref) =
                (pg_sys::RTEKind::RTE_RESULT, pg_sys::makeAlias(c"sbp".as_ptr(), null_mut()));
            (entry.subquery, entry.joinmergedcols, entry.values_lists) = (query, options, notes);
            plan.rtable = pg_sys::lappend(plan.rtable, std::ptr::from_mut(entry).cast());
        }
        plan
    }
}

/// The entry that has a plan's query, cursor options and notes.
pub(super) unsafe fn entry_of<'a>(plan: *mut PlannedStmt) -> Option<&'a pg_sys::RangeTblEntry> {
    let is_it =
        |it: &&pg_sys::RangeTblEntry| it.rtekind == pg_sys::RTEKind::RTE_RESULT && !it.subquery.is_null();
    unsafe { items::<pg_sys::RangeTblEntry>((*plan).rtable).map(|it| &*it).find(is_it) }
}

impl Note {
    /// Keeps it in the plan that is being made.
    pub fn take(self) {
        let Some((context, notes)) = current(|it| (it.context, it.notes)) else { return };
        let bytes: Vec<_> = self.numbers.iter().flat_map(|number| number.to_ne_bytes()).collect();
        // SAFETY: all is copied into the context of the plan.
        let notes = unsafe {
            memory::within(context, || {
                let numbers = Term::of_value(Type::of(pg_sys::BYTEAOID), Value::Bytes(&bytes));
                let terms = self.terms.iter().map(|term| copied(term.0));
                pg_sys::lappend(notes, list_of([numbers.0].into_iter().chain(terms)).cast())
            })
        };
        current(|it| it.notes = notes);
    }

    pub(super) unsafe fn all_in(plan: *mut PlannedStmt) -> Vec<Self> {
        let read = |note: *mut pg_sys::List| unsafe {
            let mut terms = items::<pg_sys::Node>(note).map(Term);
            let bytes = terms.next()?.constant(false)?.all.pop()?;
            let numbers = bytes.value().bytes().as_chunks().0.iter().map(|&it| i64::from_ne_bytes(it));
            Some(Self { numbers: numbers.collect(), terms: terms.collect() })
        };
        unsafe {
            items(entry_of(plan).map_or(null_mut(), |entry| entry.values_lists)).filter_map(read).collect()
        }
    }
}

/// Makes the plan that is being made look dearer, so that the plan cache prefers one for the values at hand.
pub fn surcharge(cost: f64) {
    current(|it| it.surcharge += cost);
}

/// The body of a planner support function for a stable one. Where its arguments are constant, `fold` gets the
/// call, and may return its value, of which it has taken a note.
pub fn support_folding(call: &mut Call, fold: impl FnOnce(Term, Vec<Term>) -> Option<Term>) -> Datum {
    // SAFETY: the node is cast to the type that its tag names. Without a root, this is for no plan.
    let function = unsafe {
        let request = call.state::<pg_sys::Node>(0).map_or(null_mut(), std::ptr::from_mut);
        let request = cast::<pg_sys::SupportRequestSimplify>(request, NodeTag::T_SupportRequestSimplify);
        request.filter(|it| !it.root.is_null() && current(|_| ()).is_some()).map(|it| it.fcall)
    };
    let folded = function.and_then(|function| {
        // SAFETY: the list is of expressions.
        let arguments: Vec<_> = unsafe { items((*function).args) }.map(Term).collect();
        arguments.iter().all(Term::is_constant).then(|| fold(Term(function.cast()), arguments))?
    });
    folded.map_or(Datum::null(), |value| value.0.into())
}
