//! Safe wrappers over the server. All of the extension's unsafe code is here.

mod boundary;
pub mod cache;
mod call;
mod catalog;
mod command;
pub mod copy;
mod direct;
pub mod edit;
mod execution;
mod executor_start;
mod expression;
mod failure;
mod fields;
mod firing;
pub mod foreign_key;
mod fork;
pub mod grants;
pub mod hooks;
mod internal_lock;
mod locks;
pub mod memory;
mod nodes;
pub mod objects;
mod permissions;
mod phase;
pub mod planning;
mod probe;
mod query;
mod remote;
mod results;
mod roles;
pub mod settings;
mod spool;
mod sql;
pub mod successor;
pub mod system;
pub mod text;
pub mod transaction;
mod trigger;
mod tripwire;
mod types;
mod upsert;
pub mod violation;
mod walk;
mod write;
mod written;

pub use boundary::enter;
pub(crate) use boundary::{on_load, sql_function};
pub use call::{Call, Event};
pub use catalog::{Column, column_origin, list_key, relation_entry, relation_name};
pub use command::{Command, Reach, Truncate};
pub use direct::{Conflict, RowWriter};
pub use execution::Execution;
pub use executor_start::ExecutorStart;
pub use expression::{Expression, identities};
pub use failure::Failure;
pub use fields::{Field, Fields, Owned, random_uuid};
pub use firing::Fire;
pub use fork::{Fork, Prepared};
pub use internal_lock::{HeldLock, InternalLock, LockPurpose};
pub use locks::{Lock, OlderTransactions, looking_for_deadlocks, sleep};
pub use objects::Object;
pub use phase::Phase;
pub use planning::{expected_rows, support_rows};
pub use probe::{Comparison, Found, Indexed, Visibility, each_row};
pub use query::{Row, Snapshot, scan};
pub use results::{Cell, ResultSet};
pub use roles::{On, Role, row_security_on, sees_all_of};
pub use settings::with_settings;
pub use spool::{Sorter, Spool};
pub(crate) use sql::sql;
pub use sql::{Fragment, Literal, Name, Parameter, Sql};
pub use transaction::attempt;
pub use trigger::{Trigger, Version, call_privileged};
pub use tripwire::{PLAIN, with_borrowed_rights};
pub use types::{Comparator, Kind, Type, Value};
pub use upsert::{Candidate, Upsert};
pub use write::{Write, WriteEvent};
pub use written::{WritingCommand, Written, writers_of};

/// Readies the library in this process.
pub fn start(handlers: &'static hooks::Handlers) {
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
    hooks::install(handlers);
}
