//! What happens when the server loads the library.

use pgrx::pg_guard;

use crate::layout::keys;
use crate::pg::{self, hooks::Handlers};
use crate::planner;

pgrx::pg_module_magic!(name, version);

static HANDLERS: Handlers =
    Handlers { plan: planner::plan, execute: planner::execute, truncate: keys::truncate::widen };

#[pg_guard]
extern "C-unwind" fn _PG_init() {
    pg::start(&HANDLERS);
}
