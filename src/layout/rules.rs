//! Finds the rewrite rules that a write to a table would set off.

use crate::pg::{Name, WriteEvent, system};
use crate::table::Table;

/// The names of the rules on a table that are enabled for this kind of write.
pub fn enabled_on(table: &Table, event: WriteEvent) -> Vec<Name> {
    let ev_type = match event {
        WriteEvent::Update => b'2',
        WriteEvent::Insert => b'3',
        WriteEvent::Delete => b'4',
    };
    let name_if_enabled = |rule: &system::Entry| {
        let applies = rule.letter(c"ev_type") == ev_type && b"OA".contains(&rule.letter(c"ev_enabled"));
        applies.then(|| rule.name(c"rulename"))
    };
    system::RULES.all(&[table.oid], name_if_enabled).into_iter().flatten().collect()
}
