//! The facts that a plan rests on, and how they are stored in its range table.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, PlannedStmt};

use super::conditions::Term;
use super::state::{PLANNING, Planning, current};
use crate::pg::runtime::memory;
use crate::pg::values::nodes::{copied, items, list_of, make};
use crate::pg::values::types::{Type, Value};

/// A fact, in a form that the plan cache can copy.
pub struct Note {
    pub numbers: Vec<i64>,
    pub terms: Vec<Term>,
}

/// Makes a plan, which takes notes if there is a query to keep for making it again.
///
/// # Safety
/// `plan` returns a new plan of that query, in the current context.
pub(in crate::pg) unsafe fn taking_notes(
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
pub(in crate::pg) unsafe fn entry_of<'a>(plan: *mut PlannedStmt) -> Option<&'a pg_sys::RangeTblEntry> {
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

    pub(in crate::pg) unsafe fn all_in(plan: *mut PlannedStmt) -> Vec<Self> {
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
