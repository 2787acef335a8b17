//! Has a unique violation name another index than the one that raised it.
//!
//! The error is rewritten by a callback on the error context stack, and so before any handler sees it. Unlike a
//! hook, that serves the very statement which loads the library.

use std::ffi::{CStr, c_char, c_void};
use std::ptr::null_mut;
use std::sync::OnceLock;

use pgrx::PgSqlErrorCode::ERRCODE_UNIQUE_VIOLATION;
use pgrx::pg_sys::{self, ErrorContextCallback, Oid};

use crate::pg::runtime::boundary::{ReThrowError, callback, guard};
use crate::pg::runtime::{memory, text};
use crate::pg::values::name::Name;
use crate::pg::values::nodes::string;

/// What the error for a duplicate key is to name.
pub struct Violated {
    pub table: Name,
    pub index: Name,
    /// The key's last column, if the error is to leave that out.
    pub without: Option<Name>,
}

/// Says what to name in place of the index that has found a duplicate. `None` leaves the error as it is.
type Rename = fn(index: Oid) -> Option<Violated>;

static RENAME: OnceLock<Rename> = OnceLock::new();

/// sbp's frame of the error context stack.
static mut FRAME: ErrorContextCallback =
    ErrorContextCallback { previous: null_mut(), callback: None, arg: null_mut() };

/// Has `rename` see each unique violation, until at least the end of the statement.
pub fn rename_with(rename: Rename) {
    RENAME.get_or_init(|| rename);
    // SAFETY: the frame goes at the bottom of the stack, so every other is popped as its owner expects. The frame is
    // static, and has nothing under it, so it may be left there or cut off at any time.
    unsafe {
        FRAME.callback = Some(callback(on_error));
        let mut link = &raw mut pg_sys::error_context_stack;
        while !(*link).is_null() && *link != &raw mut FRAME {
            link = &raw mut (**link).previous;
        }
        *link = &raw mut FRAME;
    }
}

/// Throws a reworded copy in place of the error that is being reported, if that is to be reworded.
fn on_error(_argument: *mut c_void) {
    // SAFETY: this is the last callback of an error that is about to be thrown, so a copy of the error is complete. A
    // B-tree lets go of its pages before it reports a duplicate, and reads the catalogs itself to describe it.
    unsafe {
        if pg_sys::geterrcode() != ERRCODE_UNIQUE_VIOLATION as i32 || !pg_sys::IsTransactionState() {
            return;
        }
        let context = pg_sys::CurTransactionContext;
        if let Some(error) = memory::within(context, || reworded(&mut *pg_sys::CopyErrorData())) {
            pg_sys::CurrentMemoryContext = context;
            pg_sys::FlushErrorState();
            guard::<()>(|| ReThrowError(error));
        }
    }
}

/// Rewords a unique violation and returns it. `None` if no B-tree has raised it, or its index keeps its name.
///
/// # Safety
/// The texts of the error are C strings or null, and the catalogs may be read.
unsafe fn reworded(error: &mut pg_sys::ErrorData) -> Option<*mut pg_sys::ErrorData> {
    let bytes = |text: *const c_char| {
        if text.is_null() { None } else { Some(unsafe { CStr::from_ptr(text) }.to_bytes()) }
    };
    if error.elevel != pg_sys::PGERROR as i32 || bytes(error.funcname)? != b"_bt_check_unique" {
        return None;
    }
    let old_name = bytes(error.constraint_name)?;
    if error.schema_name.is_null() {
        return None;
    }

    let schema = unsafe { pg_sys::get_namespace_oid(error.schema_name, true) };
    let old_index = unsafe { pg_sys::get_relname_relid(error.constraint_name, schema) };
    let rename = RENAME.get()?;
    let Violated { table, index, without } = rename(old_index)?;

    let message = bytes(error.message)?;
    let name_start = find_last(message, old_name)?;
    let name_end = name_start + old_name.len();
    error.message = string(&[&message[..name_start], &index.bytes, &message[name_end..]].concat());
    if let Some(column) = without
        && let Some(detail) = bytes(error.detail)
        && let Some(shorter) = without_last_column(detail, &column)
    {
        error.detail = string(&shorter);
    }
    error.table_name = string(&table.bytes);
    error.constraint_name = string(&index.bytes);
    Some(error)
}

/// Turns `(id, bin_id)=(7, 1)` into `(id)=(7)`, within a sentence in any language.
fn without_last_column(detail: &[u8], column: &Name) -> Option<Vec<u8>> {
    let mention = text::to_server(&format!(", {})=(", column.quoted())).into_bytes();
    let names_end = detail.windows(mention.len()).position(|window| window == mention)?;
    let values_start = names_end + mention.len();
    let values_end = find_last(detail, b")")?;
    let last_comma = find_last(&detail[..values_end], b", ")?;
    let other_values = detail.get(values_start..last_comma)?;
    Some([&detail[..names_end], b")=(", other_values, &detail[values_end..]].concat())
}

/// Where the last occurrence of `part` starts.
fn find_last(text: &[u8], part: &[u8]) -> Option<usize> {
    text.windows(part.len()).rposition(|window| window == part)
}
