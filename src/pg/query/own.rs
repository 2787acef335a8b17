//! Tells the hooks which statements sbp itself has sent.

use crate::pg::runtime::variable::Variable;

static IS_OWN: Variable<bool> = Variable::new(false);

/// Says that the next statement to be planned is one of sbp's.
pub(in crate::pg) fn next_is_own() {
    IS_OWN.set(true);
}

/// Whether the next statement is one of sbp's. The mark stays.
#[inline]
pub(in crate::pg) fn is_marked() -> bool {
    IS_OWN.get()
}

/// Whether the statement that a hook has just met is one of sbp's. Asking clears the mark.
pub(in crate::pg) fn take_mark() -> bool {
    let is_own = IS_OWN.get();
    IS_OWN.set(false);
    is_own
}
