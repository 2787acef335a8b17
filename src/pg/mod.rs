//! Safe wrappers over the server. All of the extension's unsafe code is here.

mod boundary;
pub mod cache;
mod call;
mod catalog;
pub mod copy;
mod failure;
pub mod grants;
mod locks;
pub mod memory;
mod nodes;
pub mod objects;
mod planner;
mod query;
mod results;
mod roles;
pub mod settings;
mod spool;
mod sql;
pub mod system;
pub mod text;
pub mod transaction;
mod trigger;
mod types;

pub use boundary::enter;
pub use call::Call;
pub(crate) use call::sql_function;
pub use catalog::{Column, list_key, relation_entry, relation_name};
pub use failure::Failure;
pub use locks::{Elders, Latch, Lock, looking_for_deadlocks, sleep};
pub use nodes::Expression;
pub use objects::Object;
pub use planner::{expected_rows, support_rows};
pub use query::{Fire, Row, View, scan};
pub use results::{Cell, ResultSet};
pub use roles::{On, Role};
pub use settings::with_settings;
pub use spool::{Sorter, Spool};
pub(crate) use sql::sql;
pub use sql::{Fragment, Literal, Name, Parameter, Sql};
pub use transaction::attempt;
pub use trigger::{Field, Trigger, Version, call_privileged};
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
    cache::watch_relations();
}
