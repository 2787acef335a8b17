//! The hash of a key.

use crate::pg::{Kind, Type, Value};

/// Routes are stored and dumped, so this must never change. Keys that share a hash share their routes,
/// which only makes lookups read more.
pub fn key_hash(of: Type, key: Value) -> i64 {
    let fnv_1a = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    match of.kind {
        Kind::Integer => key.word(),
        // In UTF-8, because a dump may be restored in another encoding.
        Kind::Text => of.show(key).as_bytes().iter().fold(0xcbf2_9ce4_8422_2325, fnv_1a) as i64,
        Kind::Uuid => key.bytes().iter().fold(0xcbf2_9ce4_8422_2325, fnv_1a) as i64,
        _ => of.hash(key).unwrap_or(0),
    }
}
