//! What is done to the application's own statements, in sessions that have loaded the library.

mod upsert;

use crate::pg::{Execution, Query};

pub fn plan(query: &mut Query) {
    upsert::widen_targets(query);
}

pub fn execute(execution: &mut Execution) {
    upsert::intercept(execution);
}
