//! Finds the rewrite rules that a write to a table would set off.

use super::relation::Table;
use super::triggers::{FIRES_ALWAYS, FIRES_ON_ORIGIN};
use crate::pg::{Name, WriteEvent, system};

// Values of `pg_rewrite.ev_type`.
const ON_UPDATE: u8 = b'2';
const ON_INSERT: u8 = b'3';
const ON_DELETE: u8 = b'4';

/// The names of the rules on a table that are enabled for this kind of write.
pub fn enabled_on(table: &Table, event: WriteEvent) -> Vec<Name> {
    let ev_type = match event {
        WriteEvent::Update => ON_UPDATE,
        WriteEvent::Insert => ON_INSERT,
        WriteEvent::Delete => ON_DELETE,
    };
    let name_if_enabled = |rule: &system::Entry| {
        let applies = rule.letter(c"ev_type") == ev_type
            && matches!(rule.letter(c"ev_enabled"), FIRES_ON_ORIGIN | FIRES_ALWAYS);
        applies.then(|| rule.name(c"rulename"))
    };
    system::RULES.all(&[table.oid], name_if_enabled).into_iter().flatten().collect()
}
