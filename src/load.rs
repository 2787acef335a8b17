//! What happens when the server loads the library.

use pgrx::pg_guard;

use crate::{pg, planner};

pgrx::pg_module_magic!(name, version);

#[pg_guard]
extern "C-unwind" fn _PG_init() {
    planner::define_setting();
    pg::start(&planner::HANDLERS);
}
