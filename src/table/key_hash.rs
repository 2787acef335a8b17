//! The hash of a key. Hashes are stored and dumped, so it must never change.
//!
//! An integer is its own hash. Text and UUIDs have the 64-bit FNV-1a of their bytes. Any other type has the server's
//! hash, or 0 if there is none.

use pgrx::pg_sys;

use crate::pg::{Kind, Name, Type, Value};

const FNV_OFFSET_BASIS: u64 = 0xcbf2_9ce4_8422_2325;
const FNV_PRIME: u64 = 0x0100_0000_01b3;

/// Hashes a key. Keys that share a hash share what is stored under it, which only makes lookups read more.
pub fn key_hash(of: Type, key: Value) -> i64 {
    match of.kind {
        Kind::Integer => key.word(),
        // In UTF-8, because a dump may be restored in another encoding.
        Kind::Text => fnv_1a(of.show(key).as_bytes()),
        Kind::Uuid => fnv_1a(key.bytes()),
        _ => of.hash(key).unwrap_or(0),
    }
}

/// The low half of the hash that a name has as text.
pub fn name_hash(name: &Name) -> u32 {
    key_hash(Type::of(pg_sys::TEXTOID), Value::Bytes(name.as_bytes())) as u32
}

fn fnv_1a(bytes: &[u8]) -> i64 {
    bytes.iter().fold(FNV_OFFSET_BASIS, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(FNV_PRIME)) as i64
}
