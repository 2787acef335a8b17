//! The facts that a plan rests on, and how the plan carries them. No other file knows this format.
//!
//! A plan that has notes gets one more entry at the end of its range table. The plan cache copies an entry of this kind
//! whole, and the server neither reads it nor sends it to a worker.
//!
//! | Field of the entry | Holds |
//! |---|---|
//! | `rtekind` | `RTE_RESULT` |
//! | `eref` | the alias `sbp` |
//! | `subquery` | the query, for planning it again. The server's own entries of this kind have none |
//! | `joinmergedcols` | the cursor options that the query was planned with |
//! | `values_lists` | the notes, in the order in which they were taken |
//!
//! Each note is a list. Its first item is a `bytea` constant with the note's numbers, 8 bytes each in the machine's
//! byte order. The other items are its terms. What the numbers and the terms mean is up to whoever takes the note.

use std::ptr::{from_mut, null_mut};

use pgrx::pg_sys::{self, List, NodeTag, PlannedStmt, RTEKind, RangeTblEntry};

use super::expiry;
use super::state::{Frame, Planning, with_current};
use super::term::Term;
use crate::pg::runtime::memory;
use crate::pg::values::nodes::{copied, items, list_of, make};
use crate::pg::values::types::{Type, Value};

/// A fact, in a form that the plan cache can copy.
pub struct Note {
    pub numbers: Vec<i64>,
    pub terms: Vec<Term>,
}

/// The contents of the entry in which a plan carries its notes.
pub(in crate::pg) struct StoredNotes {
    pub query: *mut pg_sys::Query,
    pub cursor_options: i32,
    notes: *mut List,
}

/// Makes a plan that takes notes. If it takes any, it carries them, with the `original` query for making it again.
///
/// # Safety
/// `make_plan` returns a new plan of that query, in the current context.
pub(in crate::pg) unsafe fn taking_notes(
    original: *mut pg_sys::Query,
    cursor_options: i32,
    make_plan: impl FnOnce() -> *mut PlannedStmt,
) -> *mut PlannedStmt {
    let _frame = Frame::push(Some(Planning::new(cursor_options)));
    let plan = unsafe { &mut *make_plan() };

    unsafe { expiry::label(plan) };
    if let Some(surcharge) = with_current(|planning| planning.surcharge) {
        unsafe { (*plan.planTree).total_cost += surcharge };
    }
    if let Some(notes) = with_current(|planning| planning.notes)
        && !notes.is_null()
    {
        unsafe { StoredNotes { query: original, cursor_options, notes }.add_to(plan) };
    }
    plan
}

/// Whether an entry of a plan's range table is the one that carries its notes.
#[inline]
pub(in crate::pg) fn is_entry_for_notes(entry: &RangeTblEntry) -> bool {
    entry.rtekind == RTEKind::RTE_RESULT && !entry.subquery.is_null()
}

impl StoredNotes {
    /// `None` for a plan that has no notes.
    ///
    /// # Safety
    /// The plan outlives the result.
    pub unsafe fn in_plan(plan: *mut PlannedStmt) -> Option<Self> {
        let mut entries = unsafe { items::<RangeTblEntry>((*plan).rtable).map(|entry| &*entry) };
        let entry = entries.find(|entry| is_entry_for_notes(entry))?;
        Some(Self { query: entry.subquery, cursor_options: entry.joinmergedcols, notes: entry.values_lists })
    }

    /// # Safety
    /// The plan, the query and the notes are all in the current context.
    unsafe fn add_to(self, plan: &mut PlannedStmt) {
        let entry = unsafe { make::<RangeTblEntry>(NodeTag::T_RangeTblEntry) };
        entry.rtekind = RTEKind::RTE_RESULT;
        entry.eref = unsafe { pg_sys::makeAlias(c"sbp".as_ptr(), null_mut()) };
        entry.subquery = self.query;
        entry.joinmergedcols = self.cursor_options;
        entry.values_lists = self.notes;
        plan.rtable = unsafe { pg_sys::lappend(plan.rtable, from_mut(entry).cast()) };
    }
}

impl Note {
    /// Keeps the note in the plan that is being made, if that plan takes notes.
    pub fn take(self) {
        let Some((context, earlier)) = with_current(|planning| (planning.context, planning.notes)) else {
            return;
        };
        // SAFETY: all of the note is copied into the context of the plan.
        let notes = unsafe { memory::within(context, || pg_sys::lappend(earlier, self.to_list().cast())) };
        with_current(|planning| planning.notes = notes);
    }

    /// The notes that a plan carries.
    ///
    /// # Safety
    /// The plan outlives the terms of the notes.
    pub(in crate::pg) unsafe fn all_in(plan: *mut PlannedStmt) -> Vec<Self> {
        let Some(stored) = (unsafe { StoredNotes::in_plan(plan) }) else { return Vec::new() };
        unsafe { items(stored.notes).filter_map(|list| Self::from_list(list)).collect() }
    }

    /// The note as it is stored, in the current context.
    fn to_list(&self) -> *mut List {
        let bytes: Vec<_> = self.numbers.iter().flat_map(|number| number.to_ne_bytes()).collect();
        let numbers = Term::of_value(Type::of(pg_sys::BYTEAOID), Value::Bytes(&bytes));
        // SAFETY: a term is a node.
        let terms = self.terms.iter().map(|term| unsafe { copied(term.node) });
        list_of(std::iter::once(numbers.node).chain(terms))
    }

    /// # Safety
    /// The list is one that [`Self::to_list`] has made, or a copy of one.
    unsafe fn from_list(list: *mut List) -> Option<Self> {
        let mut terms = unsafe { items(list) }.map(Term::new);
        let bytea = terms.next()?.constant(false)?.all.pop()?;
        let value = bytea.value();
        let (words, _) = value.bytes().as_chunks();
        let numbers = words.iter().map(|&word| i64::from_ne_bytes(word)).collect();
        Some(Self { numbers, terms: terms.collect() })
    }
}
