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

/// What an error is to say.
pub struct Violated {
    pub table: Name,
    pub index: Name,
    /// The key's last column, if that is to be left out.
    pub without: Option<Name>,
}

type Rename = fn(index: Oid) -> Option<Violated>;

static RENAME: OnceLock<Rename> = OnceLock::new();
static mut FRAME: ErrorContextCallback =
    ErrorContextCallback { previous: null_mut(), callback: None, arg: null_mut() };

/// From now until at least the end of the statement.
pub fn rename_with(rename: Rename) {
    RENAME.get_or_init(|| rename);
    // SAFETY: the frame goes at the bottom, so every other is popped as its owner expects. It is static, and
    // has nothing under it, so it may be left there or cut off at any time.
    unsafe {
        FRAME.callback = Some(callback(reword));
        let mut link = &raw mut pg_sys::error_context_stack;
        while !(*link).is_null() && *link != &raw mut FRAME {
            link = &raw mut (**link).previous;
        }
        *link = &raw mut FRAME;
    }
}

fn reword(_: *mut c_void) {
    // SAFETY: this is the last callback of an error that is about to be thrown, so a copy of it is complete. A
    // B-tree lets go of its pages before it reports a duplicate, and reads the catalogs itself to describe it.
    unsafe {
        if pg_sys::geterrcode() != ERRCODE_UNIQUE_VIOLATION as i32 || !pg_sys::IsTransactionState() {
            return;
        }
        let context = pg_sys::CurTransactionContext;
        if let Some(error) = memory::within(context, || reworded(&mut *pg_sys::CopyErrorData())) {
            pg_sys::CurrentMemoryContext = context;
            pg_sys::FlushErrorState();
            guard(|| ReThrowError(error))
        }
    }
}

unsafe fn reworded(error: &mut pg_sys::ErrorData) -> Option<*mut pg_sys::ErrorData> {
    unsafe {
        let bytes = |text: *const c_char| (!text.is_null()).then(|| CStr::from_ptr(text).to_bytes());
        if error.elevel != pg_sys::PGERROR as i32 || bytes(error.funcname)? != b"_bt_check_unique" {
            return None;
        }
        let (old, _) = (bytes(error.constraint_name)?, bytes(error.schema_name)?);
        let index = pg_sys::get_relname_relid(
            error.constraint_name,
            pg_sys::get_namespace_oid(error.schema_name, true),
        );
        let Violated { table, index, without } = RENAME.get()?(index)?;
        let (message, at) = bytes(error.message).and_then(|message| Some((message, last(message, old)?)))?;
        error.message = string(&[&message[..at], &index.bytes, &message[at + old.len()..]].concat());
        if let Some(detail) = without.and_then(|column| narrowed(bytes(error.detail)?, &column)) {
            error.detail = string(&detail);
        }
        (error.table_name, error.constraint_name) = (string(&table.bytes), string(&index.bytes));
        Some(error)
    }
}

/// From `(id, bin_id)=(7, 1)` to `(id)=(7)`, within a sentence in any language.
fn narrowed(detail: &[u8], column: &Name) -> Option<Vec<u8>> {
    let mention = text::to_server(&format!(", {})=(", column.quoted())).into_bytes();
    let names_end = detail.windows(mention.len()).position(|window| window == mention)?;
    let values_end = last(detail, b")")?;
    let values = detail.get(names_end + mention.len()..last(&detail[..values_end], b", ")?)?;
    Some([&detail[..names_end], b")=(", values, &detail[values_end..]].concat())
}

fn last(text: &[u8], part: &[u8]) -> Option<usize> {
    text.windows(part.len()).rposition(|window| window == part)
}
