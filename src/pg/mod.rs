//! Safe wrappers over the server. All of the extension's unsafe code is here.
//!
//! Each folder uses only those above it in this table.
//!
//! | Folder | Holds |
//! |---|---|
//! | [`runtime`] | errors, memory, settings, transactions |
//! | [`values`] | types, values, names, trees |
//! | [`mod@sql`] | the builder of statements |
//! | [`catalog`] | the system catalogs, and roles |
//! | [`query`] | running sbp's own statements |
//! | [`storage`] | rows without a statement |
//! | [`ddl`] | changes to the definitions of tables |
//! | [`calls`] | calls of functions, triggers and procedures |
//! | [`planning`] | the application's statements while they are planned |
//! | [`executor`] | the same statements while they run |
//! | [`bins`] | the scan node for a converted table |
//!
//! Start at [`runtime::boundary`] for how errors cross between C and Rust, and at [`hooks`] for where the server
//! hands a statement over. The rest of the extension uses the names that are re-exported here.

pub mod bins;
mod catalog;
mod ddl;
mod executor;
pub mod hooks;
pub mod planning;
mod query;
mod storage;
mod values;

// These modules are visible outside `pg` only because its macros expand to paths in them.
pub(crate) mod calls;
pub(crate) mod runtime;
pub(crate) mod sql;

pub use calls::call::Call;
pub(crate) use calls::call::sql_function;
pub use calls::event::Event;
pub use calls::procedure::Procedure;
pub use calls::results::{Cell, ResultSet};
pub use calls::trigger::{Trigger, Version, call_privileged};
pub use calls::written::Written;
pub use catalog::expression::{Expression, Target};
pub use catalog::node_text::Identities;
pub use catalog::objects::Object;
pub use catalog::relation::{Column, column_origin, list_key, relation_entry, relation_name};
pub use catalog::roles::{On, Role, row_security_on};
pub use catalog::tripwire::{PLAIN, with_borrowed_rights};
pub use catalog::{cache, grants, objects, system};
pub use ddl::columns::NewColumn;
pub use ddl::command::{Command, NamedPartition, Renaming};
pub use ddl::reach::Reach;
pub use ddl::reindex::Reindex;
pub use ddl::triggers::Created;
pub use ddl::truncate::Truncate;
pub use ddl::{copy, edit, foreign_key, successor};
pub use executor::execution::Execution;
pub use executor::insert::Insert;
pub use executor::remote::PlannedTable;
pub use executor::start::ExecutorStart;
pub use executor::upsert::{Candidate, Locking, Upsert};
pub use executor::violation;
pub use executor::write::{Write, WriteEvent};
pub use planning::{expected_rows, support_rows};
pub use query::firing::Fire;
pub use query::receiver::Row;
pub use query::statement::{Snapshot, scan};
pub(crate) use runtime::boundary::on_load;
pub use runtime::failure::Failure;
pub use runtime::locks::{Lock, OlderTransactions, looking_for_deadlocks, poll, sleep};
pub use runtime::phase::Phase;
pub use runtime::settings::with_settings;
pub use runtime::transaction::attempt;
pub use runtime::variable::Variable;
pub use runtime::{memory, settings, text, transaction};
pub(crate) use sql::builder::sql;
pub use sql::builder::{Fragment, Literal, Sql};
pub use sql::parameter::Parameter;
pub use storage::direct::changes::{Changed, Entered};
pub use storage::direct::conflicts::Conflict;
pub use storage::direct::row_writer::RowWriter;
pub use storage::heap::{Ctid, writers_of};
pub use storage::index_scan::Comparison;
pub use storage::internal_lock::{HeldLock, InternalLock, LockPurpose};
pub use storage::probe::{Found, Indexed, SearchType, Visibility, each_row};
pub use storage::serializable;
pub use storage::spool::{Sorter, Spool};
pub use storage::writing_command::{Subtransaction, WritingCommand};
pub use values::fields::{Field, Fields, Owned, random_uuid};
pub use values::name::Name;
pub use values::types::{Comparator, Kind, Type, Value};

/// Sets the library up in this process, and installs its hooks.
pub fn start(handlers: &'static hooks::Handlers, guide: &'static bins::Guide) {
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
    bins::install(guide);
    hooks::install(handlers);
}
