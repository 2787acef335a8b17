//! Keeps the key triggers and the guards on through `DISABLE TRIGGER`, as an index stays on.

use pgrx::pg_sys::Oid;

use super::{mend, triggers};
use crate::table::catalog::relation::Table;
use crate::table::catalog::triggers::{FIRES_ALWAYS, TriggerEntry};
use crate::table::own_tables;
use crate::table::registry::table_registry;

/// A locked table whose triggers a command is about to turn on or off.
pub struct Switch {
    relation: Oid,
    /// The key triggers and the guards that were on.
    were_on: Vec<Oid>,
}

impl Switch {
    pub fn starts(relation: &Table) -> Self {
        let all = kept_on(relation);
        let were_on: Vec<_> =
            all.iter().filter(|trigger| trigger.state == FIRES_ALWAYS).map(|trigger| trigger.oid).collect();
        // Only a command that fired no event trigger can have left one off under a seal.
        if were_on.len() < all.len()
            && let Some(table) = table_registry().keyed_table_of(relation.oid)
        {
            mend::note_gap(table);
        }
        Self { relation: relation.oid, were_on }
    }

    /// Has the triggers that were on, and those that the command has turned on, fire always.
    pub fn ends(&self) {
        let relation = Table::get(self.relation);
        let mut wanted = kept_on(&relation);
        wanted.retain(|trigger| trigger.is_enabled() || self.were_on.contains(&trigger.oid));
        relation.keep_on(&wanted);
    }
}

fn kept_on(relation: &Table) -> Vec<TriggerEntry> {
    let mut all = triggers::key_triggers(relation);
    all.extend(own_tables::guards(relation));
    all
}
