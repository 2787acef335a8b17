//! Borrowed rights, under which nothing is evaluated.
//!
//! A few commands need a right that neither the caller nor the table's owner need have, such as CREATE on a schema.
//! They run as the superuser. None of them is meant to call any function, but the server may come to: it folds the
//! expressions of a partition key whenever it opens one. So meanwhile a tripwire raises an error before any call of a
//! function that is not immutable and written in C, and before any statement but those commands.

use std::cell::Cell;
use std::ffi::{CStr, c_int, c_void};
use std::sync::OnceLock;

use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use pgrx::pg_sys::{self, ObjectAccessType, Oid, ProcessUtilityContext};

use super::boundary::{callback, guard};
use super::{Failure, Object, Role, system};

/// The superuser that every cluster has.
const SUPERUSER: Role = Role(Oid::from_u32(10));

/// The OIDs of the languages `internal` and `c`.
const COMPILED_LANGUAGES: [u32; 2] = [12, 13];

/// The settings under which no name can be taken for a user's, and nothing lands in an unexpected tablespace.
pub const PLAIN: &[(&CStr, &str)] = &[(c"search_path", "pg_catalog, pg_temp"), (c"default_tablespace", "")];

thread_local!(static IS_ARMED: Cell<bool> = const { Cell::new(false) });

/// The hooks that were there before.
struct Chain {
    object_access: pg_sys::object_access_hook_type,
    function_lookup: pg_sys::needs_fmgr_hook_type,
}

static CHAIN: OnceLock<Chain> = OnceLock::new();

/// Runs utility commands as the superuser, behind the tripwire. The caller decides who may have this done.
pub fn with_borrowed_rights<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_ARMED.set(self.0);
        }
    }
    let _restore = Restore(IS_ARMED.replace(true));
    SUPERUSER.run(PLAIN, work)
}

/// How to run a utility command of sbp's. A subcommand fires no event trigger, whose function would get the rights.
pub(super) fn utility_context() -> ProcessUtilityContext::Type {
    if IS_ARMED.get() {
        ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND
    } else {
        ProcessUtilityContext::PROCESS_UTILITY_QUERY
    }
}

/// For each statement that is planned or started, and each command that is no subcommand. It stops a function that
/// the server had looked up before the tripwire was armed.
pub(super) fn before_statement() {
    if IS_ARMED.get() {
        trip("a statement")
    }
}

pub(super) fn install() {
    use std::ptr::replace;
    // SAFETY: the library is loaded once, and a backend has one thread.
    CHAIN.get_or_init(|| unsafe {
        Chain {
            object_access: replace(&raw mut pg_sys::object_access_hook, Some(callback(on_access))),
            function_lookup: replace(&raw mut pg_sys::needs_fmgr_hook, Some(callback(on_lookup))),
        }
    });
}

/// The server reports each function that an expression is about to call.
fn on_access(access: ObjectAccessType::Type, class: Oid, object: Oid, column: c_int, argument: *mut c_void) {
    if access == ObjectAccessType::OAT_FUNCTION_EXECUTE {
        before_call(object);
    }
    if let Some(next) = CHAIN.get().and_then(|chain| chain.object_access) {
        // SAFETY: it gets what the server has passed.
        unsafe { guard(|| next(access, class, object, column, argument)) }
    }
}

/// The server asks this before it inlines or looks up any function that is not built in.
fn on_lookup(function: Oid) -> bool {
    before_call(function);
    match CHAIN.get().and_then(|chain| chain.function_lookup) {
        // SAFETY: it gets what the server has passed.
        Some(next) => unsafe { guard(|| next(function)) },
        None => false,
    }
}

fn before_call(function: Oid) {
    if IS_ARMED.get() && !is_harmless(function) {
        trip(&Object::new(system::PROCEDURE, function).description())
    }
}

/// Only a superuser can declare a function in C. One of an extension's may have to read a type's modifier.
fn is_harmless(function: Oid) -> bool {
    let is_it = |entry: &system::Entry| {
        COMPILED_LANGUAGES.contains(&entry.oid(c"prolang").to_u32()) && entry.letter(c"provolatile") == b'i'
    };
    system::PROCEDURE.one(function, is_it) == Some(true)
}

fn trip(what: &str) -> ! {
    Failure::new(ERRCODE_INSUFFICIENT_PRIVILEGE, format!("sbp will not run {what} with borrowed rights"))
        .detail("The server was about to call it while sbp changed a table's definition as the superuser.")
        .hint("Drop or detach what uses it, such as a partition whose key calls it, and try again.")
        .raise()
}
