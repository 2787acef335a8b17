//! Borrowed rights, under which nothing is evaluated.
//!
//! A few commands need a right that neither the caller nor the table's owner need have, such as CREATE on a schema.
//! They run as the superuser. None of them is meant to call any function, but the server may come to: it folds the
//! expressions of a partition key whenever it opens one. So meanwhile a tripwire raises an error before any call of a
//! function that is not immutable and written in C, and before any statement but those commands.

use std::ffi::CStr;

use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use pgrx::pg_sys::{Oid, ProcessUtilityContext};

use super::objects::Object;
use super::roles::Role;
use super::system;
use crate::pg::runtime::failure::Failure;
use crate::pg::runtime::variable::Variable;

/// The superuser that every cluster has.
const SUPERUSER: Role = Role(Oid::from_u32(10));

/// The OIDs of the languages `internal` and `c`.
const COMPILED_LANGUAGES: [u32; 2] = [12, 13];

/// The settings under which no name can be taken for a user's, and nothing lands in an unexpected tablespace.
pub const PLAIN: &[(&CStr, &str)] = &[(c"search_path", "pg_catalog, pg_temp"), (c"default_tablespace", "")];

static IS_ARMED: Variable<bool> = Variable::new(false);

/// Runs utility commands as the superuser, behind the tripwire. The caller decides who may have this done.
pub fn with_borrowed_rights<T>(work: impl FnOnce() -> T) -> T {
    IS_ARMED.with_value(true, || SUPERUSER.run(PLAIN, work))
}

/// Has the server define an index as the superuser. It uses the caller's rights only to look up names, and evaluates
/// all else as the table's owner. So the tripwire, which would stop the owner's own functions, is not armed.
pub(in crate::pg) fn only_to_look_up_names<T>(define_index: impl FnOnce() -> T) -> T {
    SUPERUSER.run(&[], define_index)
}

/// Whether sbp is running commands with borrowed rights.
#[inline]
pub(in crate::pg) fn is_armed() -> bool {
    IS_ARMED.get()
}

/// The context in which to run a utility command of sbp's. Under borrowed rights it runs as a subcommand, because that
/// fires no event trigger, whose function would get the rights.
pub(in crate::pg) fn utility_context() -> ProcessUtilityContext::Type {
    if IS_ARMED.get() {
        ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND
    } else {
        ProcessUtilityContext::PROCESS_UTILITY_QUERY
    }
}

/// Raises an error if the tripwire is armed. The hooks call this for each statement that is planned or started, and
/// each command that is not a subcommand. That stops a function which the server had looked up before the tripwire was
/// armed.
pub(in crate::pg) fn before_statement() {
    if IS_ARMED.get() {
        trip("a statement")
    }
}

/// Raises an error if the tripwire is armed and the function is not harmless. The hooks call this for each function
/// that the server is about to look up, inline or call.
pub(in crate::pg) fn before_call(function: Oid) {
    if IS_ARMED.get() && !is_harmless(function) {
        trip(&Object::new(system::PROCEDURE, function).description())
    }
}

/// Whether a function is immutable and written in C, as only a superuser can declare it to be. Functions of extensions
/// count too, since one may have to read a type's modifier.
fn is_harmless(function: Oid) -> bool {
    let is_immutable_c = |entry: &system::Entry| {
        COMPILED_LANGUAGES.contains(&entry.oid(c"prolang").to_u32()) && entry.letter(c"provolatile") == b'i'
    };
    system::PROCEDURE.one(function, is_immutable_c) == Some(true)
}

fn trip(what: &str) -> ! {
    Failure::new(ERRCODE_INSUFFICIENT_PRIVILEGE, format!("sbp will not run {what} with borrowed rights"))
        .detail("The server was about to call it while sbp changed a table's definition as the superuser.")
        .hint("Drop or detach what uses it, such as a partition whose key calls it, and try again.")
        .raise()
}
