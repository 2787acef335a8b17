//! Safe wrappers over the server. All of the extension's unsafe code is here.

mod boundary;
mod call;
mod catalog;
mod failure;
pub mod memory;
mod planner;
mod query;
pub mod session;
mod settings;
mod sql;
pub mod system;
pub mod text;
mod trigger;
mod types;

pub use boundary::enter;
pub(crate) use call::sql_function;
pub use call::{Call, Cell, ResultSet};
pub use catalog::{Column, may_read, relation_entry, relation_name};
pub use failure::Failure;
pub use planner::{expected_rows, support_rows};
pub use query::{Row, execute, scan};
pub use settings::with_settings;
pub(crate) use sql::sql;
pub use sql::{Fragment, Name, Parameter, Sql};
pub use trigger::{Field, Trigger, call_privileged};
pub use types::{Comparator, Kind, Type, Value};

use pgrx::pg_guard;

pgrx::pg_module_magic!(name, version);

#[pg_guard]
extern "C-unwind" fn _PG_init() {
    // With RUST_BACKTRACE set, pgrx would add a backtrace to the server's own errors.
    let on_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic.payload().is::<pgrx::pg_sys::panic::CaughtError>() {
            on_panic(panic);
        }
    }));
    sbp_core::interrupt::set_hook(|| {
        pgrx::check_for_interrupts!();
        memory::check();
    });
    memory::define_setting();
}
