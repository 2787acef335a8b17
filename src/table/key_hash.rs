//! The hash of a key. Hashes are stored, so the way to each must never change.
//!
//! An integer is its own hash. Text and UUIDs have the 64-bit FNV-1a of their bytes. Any other type has the first of
//! these that it can have:
//!
//! 1. the server's hash. That of an enum changes in a restore, which makes the routes again;
//! 2. the FNV-1a of its text, for `ltree`, or of its bytes, if equal values have the same;
//! 3. 0, which tells no keys apart.
//!
//! A type may come to have an earlier one, as `ltree` does in its version 1.3. And 0.2.0 gave 0 to most that are not of
//! the first kind. So a key is looked up under each.

use pgrx::pg_sys;

use crate::pg::{Kind, Name, Type, Value};

const FNV_OFFSET_BASIS: u64 = 0xcbf2_9ce4_8422_2325;
const FNV_PRIME: u64 = 0x0100_0000_01b3;

/// Hashes a key. Keys that share a hash share what is stored under it, which only makes lookups read more.
pub fn key_hash(of: Type, key: Value) -> i64 {
    of_usual_type(of, key).or_else(|| of.hash(key)).or_else(|| of_spelling(of, key)).unwrap_or(0)
}

/// Every hash that a key may have been stored under.
pub fn stored_hashes(of: Type, key: Value) -> impl Iterator<Item = i64> + use<> {
    let hashes = match of_usual_type(of, key) {
        Some(hash) => [Some(hash), None, None],
        None => [of.hash(key), of_spelling(of, key), Some(0)],
    };
    hashes.into_iter().flatten()
}

/// Whether different keys of a type have different hashes, as a rule.
pub fn can_be_hashed(of: Type) -> bool {
    matches!(of.kind, Kind::Integer | Kind::Text | Kind::Uuid)
        || of.has_hash()
        || of.is_ltree()
        || of.is_equal_by_bytes()
}

fn of_usual_type(of: Type, key: Value) -> Option<i64> {
    match of.kind {
        Kind::Integer => Some(key.word()),
        // In UTF-8, because a dump may be restored in another encoding.
        Kind::Text => Some(fnv_1a(of.show(key).as_bytes())),
        Kind::Uuid => Some(fnv_1a(key.bytes())),
        _ => None,
    }
}

fn of_spelling(of: Type, key: Value) -> Option<i64> {
    if of.is_equal_by_bytes() {
        return Some(match key {
            Value::Word(word) => fnv_1a(&word.to_le_bytes()),
            Value::Bytes(bytes) => fnv_1a(bytes),
        });
    }
    of.is_ltree().then(|| fnv_1a(of.show(key).as_bytes()))
}

/// The low half of the hash that a name has as text.
pub fn name_hash(name: &Name) -> u32 {
    key_hash(Type::of(pg_sys::TEXTOID), Value::Bytes(name.as_bytes())) as u32
}

fn fnv_1a(bytes: &[u8]) -> i64 {
    bytes.iter().fold(FNV_OFFSET_BASIS, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(FNV_PRIME)) as i64
}
