//! Tells the hooks which statements sbp itself has sent.

use std::cell::Cell;

thread_local!(static IS_OWN: Cell<bool> = const { Cell::new(false) });

/// Says that the next statement to be planned or started is one of sbp's.
pub(in crate::pg) fn next_is_own() {
    IS_OWN.set(true);
}

/// Whether the statement that a hook has just met is one of sbp's. Asking clears the mark.
pub(in crate::pg) fn take_mark() -> bool {
    IS_OWN.take()
}
