//! Folds a call of a stable function into a constant, in a plan that takes notes.

use pgrx::pg_sys::{self, Datum, NodeTag, SupportRequestSimplify};

use super::state;
use super::term::Term;
use crate::pg::calls::call::Call;
use crate::pg::values::nodes::{cast, items};

/// The body of the planner support function for a stable function. Where all arguments are constant, `fold` gets the
/// call and its arguments. It may return the call's value, if it has taken a note of that.
pub fn support_folding(call: &mut Call, fold: impl FnOnce(Term, Vec<Term>) -> Option<Term>) -> Datum {
    let Some(request) = call.state::<pg_sys::Node>(0) else { return Datum::null() };
    // SAFETY: the node is cast to the type that its tag names.
    let request = unsafe { cast::<SupportRequestSimplify>(request, NodeTag::T_SupportRequestSimplify) };
    let Some(request) = request else { return Datum::null() };
    // A request without a root is for no plan.
    if request.root.is_null() || !state::takes_notes() {
        return Datum::null();
    }

    // SAFETY: the arguments of a call are a list of expressions.
    let arguments: Vec<_> = unsafe { items((*request.fcall).args) }.map(Term::new).collect();
    if !arguments.iter().all(Term::is_constant) {
        return Datum::null();
    }
    match fold(Term::new(request.fcall.cast()), arguments) {
        Some(value) => value.node.into(),
        None => Datum::null(),
    }
}
