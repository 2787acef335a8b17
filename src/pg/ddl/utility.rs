//! Parses and runs a utility command, for callers that change its tree in between.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag};

use crate::pg::runtime::boundary::server;
use crate::pg::values::nodes::make;

/// The raw parse tree of a command, in the current memory context.
///
/// # Safety
/// The text has at least one command.
pub(super) unsafe fn parse(text: &CStr) -> *mut Node {
    unsafe {
        let statements = pg_sys::pg_parse_query(text.as_ptr());
        (*pg_sys::list_nth(statements, 0).cast::<pg_sys::RawStmt>()).stmt
    }
}

/// Runs a command under the latest snapshot, and makes its effects visible.
///
/// # Safety
/// The tree is a utility command that may be changed, and `text` is what it came from.
pub(super) unsafe fn execute(tree: *mut Node, text: &CStr, context: pg_sys::ProcessUtilityContext::Type) {
    unsafe {
        let plan = make::<pg_sys::PlannedStmt>(NodeTag::T_PlannedStmt);
        plan.commandType = pg_sys::CmdType::CMD_UTILITY;
        plan.utilityStmt = tree;
        let receiver = pg_sys::CreateDestReceiver(pg_sys::CommandDest::DestNone);

        pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot());
        server!(ProcessUtility(
            &raw mut *plan,
            text.as_ptr(),
            false,
            context,
            null_mut(),
            null_mut(),
            receiver,
            null_mut()
        ));
        pg_sys::PopActiveSnapshot();
        pg_sys::CommandCounterIncrement();
    }
}
