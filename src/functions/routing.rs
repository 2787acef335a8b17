//! The trigger that tells routing where rows go, and the hash that routes know nodes by.

use foldhash::HashSet;
use pgrx::pg_sys::Datum;

use crate::pg::{Field, Kind, Trigger, Type, Value, call_privileged, sql_function};

const NOTE_ROUTE: &std::ffi::CStr =
    c"sbp_internal.note_route(pg_catalog.regclass, pg_catalog.int8, pg_catalog.int8)";
/// What `note_route` takes in place of a bin.
const NULL_BIN: i64 = i64::MAX;
const COLUMNS_GONE: i64 = i64::MIN;
/// The most routes that a statement remembers having noted.
const REMEMBERED: usize = 1 << 16;

struct Statement {
    /// The parent and the bin.
    fields: Option<(Field, Field)>,
    noted: HashSet<(i64, i64)>,
}

sql_function!(sbp_route_row, |call| {
    let mut trigger = Trigger::new(call);
    let statement = trigger.memo(|| {
        let fields = trigger.field(0).zip(trigger.field(1).filter(|bin| bin.of.kind == Kind::Integer));
        Statement { fields, noted: HashSet::default() }
    });
    let route = match statement.fields {
        None => Some((0, COLUMNS_GONE)),
        Some((parent, bin)) => {
            let bin = trigger.get(bin).map_or(NULL_BIN, Value::word);
            trigger.get(parent).map(|key| (key_hash(parent.of, key), bin))
        }
    };
    if statement.noted.len() == REMEMBERED {
        statement.noted.clear();
    }
    if let Some((node, bin)) = route.filter(|&route| statement.noted.insert(route)) {
        call_privileged(NOTE_ROUTE, [trigger.relation().to_u32().into(), node, bin]);
    }
    Datum::null()
});

sql_function!(sbp_key_hash, |call| {
    let of = call.type_of(0);
    call.value(0, of).map_or(0, |key| key_hash(of, key)).into()
});

/// Routes are stored and dumped, so this must never change. Keys that share a hash share their routes,
/// which only makes lookups read more.
fn key_hash(of: Type, key: Value) -> i64 {
    let fnv_1a = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    match of.kind {
        Kind::Integer => key.word(),
        // In UTF-8, because a dump may be restored in another encoding.
        Kind::Text => of.show(key).as_bytes().iter().fold(0xcbf2_9ce4_8422_2325, fnv_1a) as i64,
        Kind::Uuid => key.bytes().iter().fold(0xcbf2_9ce4_8422_2325, fnv_1a) as i64,
        _ => of.hash(key).unwrap_or(0),
    }
}
