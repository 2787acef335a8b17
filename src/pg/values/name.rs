//! An identifier, both as the database spells it and as text for messages.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys;

use super::nodes;
use crate::pg::runtime::text;

/// An identifier.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    /// The name in UTF-8, for messages and for matching.
    pub text: String,
    /// The name in the database's encoding.
    pub(in crate::pg) bytes: Vec<u8>,
}

impl Name {
    pub fn new(text: &str) -> Self {
        Self { text: text.to_owned(), bytes: text::to_server(text).into_bytes() }
    }

    /// This name with an ASCII ending appended. The name is first shortened so that the whole fits in the longest
    /// identifier, both in the database's encoding and in UTF-8.
    pub fn ending_in(&self, ending: &str) -> Self {
        let room = pg_sys::NAMEDATALEN as usize - 1 - ending.len();
        let mut stem: &[u8] = &[];
        for end in text::character_starts(&self.bytes).chain([self.bytes.len()]) {
            let prefix = &self.bytes[..end];
            if prefix.len() <= room && text::from_server(prefix).len() <= room {
                stem = prefix;
            }
        }
        Self::from_server(&[stem, ending.as_bytes()].concat())
    }

    /// The name in the database's encoding.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The name for SQL in a message, in quotes only if it needs them.
    pub fn quoted(&self) -> String {
        // SAFETY: quote_identifier returns its argument, or a new C string.
        let quoted = unsafe { CStr::from_ptr(pg_sys::quote_identifier(nodes::string(&self.bytes))) };
        text::from_server(quoted.to_bytes())
    }

    pub(in crate::pg) fn from_server(bytes: &[u8]) -> Self {
        Self { text: text::from_server(bytes), bytes: bytes.to_vec() }
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.text)
    }
}

/// Copies the name that `text` points at, unless the pointer is null.
///
/// # Safety
/// `text` is a C string or null.
pub(in crate::pg) unsafe fn name_at(text: *const c_char) -> Option<Name> {
    if text.is_null() {
        return None;
    }
    Some(Name::from_server(unsafe { CStr::from_ptr(text) }.to_bytes()))
}
