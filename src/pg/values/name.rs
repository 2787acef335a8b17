//! An identifier, both as the database spells it and as text for messages.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys;

use super::nodes;
use crate::pg::runtime::text;

/// An identifier.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    /// For messages and for matching.
    pub text: String,
    /// In the database's encoding.
    pub(in crate::pg) bytes: Vec<u8>,
}

impl Name {
    pub fn new(text: &str) -> Self {
        Self { text: text.to_owned(), bytes: text::to_server(text).into_bytes() }
    }

    /// With an ending in ASCII, and shortened before that to the longest that a name can be, here and in UTF-8.
    pub fn ending_in(&self, ending: &str) -> Self {
        let room = pg_sys::NAMEDATALEN as usize - 1 - ending.len();
        let mut ends: Vec<_> = text::character_starts(&self.bytes).chain([self.bytes.len()]).collect();
        ends.retain(|&end| end <= room && text::from_server(&self.bytes[..end]).len() <= room);
        Self::from_server(&[&self.bytes[..ends.pop().unwrap_or(0)], ending.as_bytes()].concat())
    }

    /// In the database's encoding.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// For SQL in a message: in quotes only if it needs them.
    pub fn quoted(&self) -> String {
        // SAFETY: returns its argument, or a new C string.
        text::from_server(
            unsafe { CStr::from_ptr(pg_sys::quote_identifier(nodes::string(&self.bytes))) }.to_bytes(),
        )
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

/// # Safety
/// It is a C string or null.
pub(in crate::pg) unsafe fn name_at(text: *const c_char) -> Option<Name> {
    (!text.is_null()).then(|| Name::from_server(unsafe { CStr::from_ptr(text) }.to_bytes()))
}
