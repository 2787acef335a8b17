//! Text between the database's encoding and Rust's.

use std::ffi::{CStr, CString, c_char, c_int};

use pgrx::pg_sys::{self, pg_enc};

/// Converts text from the database's encoding, to show or to match. Bytes that SQL_ASCII gives no meaning to are
/// replaced.
pub fn from_server(bytes: &[u8]) -> String {
    let converted = convert(bytes, pg_sys::pg_server_to_any);
    String::from_utf8_lossy(&converted).into()
}

/// Converts text to the database's encoding. A NUL becomes a space.
pub fn to_server(text: &str) -> CString {
    let bytes = text.replace('\0', " ").into_bytes();
    CString::new(convert(&bytes, pg_sys::pg_any_to_server)).expect("conversion adds no NUL")
}

/// The offset at which each character starts, in a text in the database's encoding.
#[inline]
pub fn character_starts(text: &[u8]) -> impl Iterator<Item = usize> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let start = next;
        let first = *text.get(start)?;
        next += if first.is_ascii() { 1 } else { character_length(first) };
        Some(start)
    })
}

/// The length in bytes of a character that starts with the byte `first`.
#[inline(never)]
fn character_length(first: u8) -> usize {
    // Declared again because it raises no error, and runs once a character.
    unsafe extern "C" {
        fn pg_encoding_mblen(encoding: c_int, text: *const c_char) -> c_int;
        fn GetDatabaseEncoding() -> c_int;
    }
    // SAFETY: in every encoding that a database can have, the first byte tells the length.
    unsafe { pg_encoding_mblen(GetDatabaseEncoding(), [first, 0].as_ptr().cast()) as usize }
}

/// `pg_server_to_any` or `pg_any_to_server`, which take a text, its length and the other encoding.
type Conversion = unsafe fn(*const c_char, c_int, c_int) -> *mut c_char;

/// Converts between UTF-8 and the database's encoding, in the direction of `conversion`.
fn convert(bytes: &[u8], conversion: Conversion) -> Vec<u8> {
    if bytes.is_ascii() || database_takes_utf8() {
        return bytes.to_vec();
    }
    let original = bytes.as_ptr().cast();
    // SAFETY: both conversions read as many bytes as they are told, and return their input or a new C string.
    unsafe {
        let converted = conversion(original, bytes.len() as c_int, pg_enc::PG_UTF8 as c_int);
        if converted.cast_const() == original { bytes.to_vec() } else { take(converted) }
    }
}

/// Whether the database stores UTF-8 text without converting it.
fn database_takes_utf8() -> bool {
    // SAFETY: the call reads a variable.
    let encoding = unsafe { pg_sys::GetDatabaseEncoding() };
    matches!(encoding as _, pg_enc::PG_UTF8 | pg_enc::PG_SQL_ASCII)
}

/// Copies and frees a palloc'd C string.
///
/// # Safety
/// `text` is a palloc'd C string, and is not used again.
pub(in crate::pg) unsafe fn take(text: *mut c_char) -> Vec<u8> {
    unsafe {
        let bytes = CStr::from_ptr(text).to_bytes().to_vec();
        pg_sys::pfree(text.cast());
        bytes
    }
}
