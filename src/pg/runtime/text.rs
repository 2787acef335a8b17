//! Text between the database's encoding and Rust's.

use std::ffi::{CStr, CString, c_char, c_int};

use pgrx::pg_sys::{self, pg_enc};

/// Text to show or to match. Bytes that SQL_ASCII gives no meaning to are replaced.
pub fn from_server(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&convert(bytes, |text, len, to| unsafe {
        pg_sys::pg_server_to_any(text, len, to)
    }))
    .into()
}

pub fn to_server(text: &str) -> CString {
    let bytes = text.replace('\0', " ").into_bytes();
    CString::new(convert(&bytes, |text, len, from| unsafe { pg_sys::pg_any_to_server(text, len, from) }))
        .expect("conversion adds no NUL")
}

/// Where each character of a text in the database's encoding starts.
#[inline]
pub fn character_starts(text: &[u8]) -> impl Iterator<Item = usize> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let (start, &first) = (next, text.get(next)?);
        // SAFETY: in every encoding that a database can have, the first byte tells the length.
        next += if first.is_ascii() { 1 } else { unsafe { length_from(first) } };
        Some(start)
    })
}

#[inline(never)]
unsafe fn length_from(first: u8) -> usize {
    // Declared again because it raises no error, and runs once a character.
    unsafe extern "C" {
        fn pg_encoding_mblen(encoding: c_int, text: *const c_char) -> c_int;
        fn GetDatabaseEncoding() -> c_int;
    }
    unsafe { pg_encoding_mblen(GetDatabaseEncoding(), [first, 0].as_ptr().cast()) as usize }
}

fn convert(bytes: &[u8], how: impl Fn(*const c_char, c_int, c_int) -> *mut c_char) -> Vec<u8> {
    // SAFETY: both conversions read `len` bytes, and return their input or a new C string.
    unsafe {
        if bytes.is_ascii()
            || matches!(pg_sys::GetDatabaseEncoding() as _, pg_enc::PG_UTF8 | pg_enc::PG_SQL_ASCII)
        {
            return bytes.to_vec();
        }
        let converted = how(bytes.as_ptr().cast(), bytes.len() as c_int, pg_enc::PG_UTF8 as c_int);
        if converted.cast_const() == bytes.as_ptr().cast() { bytes.to_vec() } else { take(converted) }
    }
}

/// Copies and frees a palloc'd C string.
///
/// # Safety
/// `text` is one, and is not used again.
pub(in crate::pg) unsafe fn take(text: *mut c_char) -> Vec<u8> {
    unsafe {
        let bytes = CStr::from_ptr(text).to_bytes().to_vec();
        pg_sys::pfree(text.cast());
        bytes
    }
}
