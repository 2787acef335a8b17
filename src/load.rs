//! What happens when the server loads the library.

use crate::{pg, planner};

pgrx::pg_module_magic!(name, version);

pg::on_load!(|| {
    planner::define_setting();
    pg::start(&planner::HANDLERS, &planner::GUIDE);
});
