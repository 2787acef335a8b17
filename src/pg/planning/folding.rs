//! Folds a call of a stable function into a constant, in a plan that takes notes.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, NodeTag};

use super::conditions::Term;
use super::state::current;
use crate::pg::calls::call::Call;
use crate::pg::values::nodes::{cast, items};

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
