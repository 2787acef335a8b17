//! The triggers of a table.

use pgrx::pg_sys::{self, Oid};

use super::relation::Table;
use crate::pg::objects::is_internal_function;
use crate::pg::system::{self, Entry};
use crate::pg::{Fire, Literal, Lock, Name, Object, Sql, cache, edit, sql};
use crate::table::own_commands::as_own_command;

/// The value of `pg_trigger.tgenabled` and `pg_rewrite.ev_enabled` for plain ENABLE.
pub const FIRES_ON_ORIGIN: u8 = b'O';

/// The value of `pg_trigger.tgenabled` and `pg_rewrite.ev_enabled` for ENABLE ALWAYS.
pub const FIRES_ALWAYS: u8 = b'A';

/// How the names of the triggers with which foreign keys act begin. Triggers fire in the order of their names.
pub const AMONG_FOREIGN_KEYS: &str = "RI_ConstraintTrigger_a_";

/// Whether a name is one of those that sbp gives the triggers that it puts on a user's table.
pub fn is_reserved_name(name: &Name) -> bool {
    name.text.trim_start_matches(['!', '~']).trim_start_matches(AMONG_FOREIGN_KEYS).starts_with("sbp_")
}

/// A trigger, as `pg_trigger` has it.
pub struct TriggerEntry {
    pub oid: Oid,
    pub name: Name,
    pub function: Oid,
    /// The trigger of a partitioned table that this one is a copy of.
    pub parent: Option<Oid>,
    /// When the trigger is enabled, as `tgenabled` has it.
    pub state: u8,
    pub arguments: Vec<Name>,
    /// Whether the server made the trigger, as it does for a foreign key.
    pub is_internal: bool,
    pub is_for_rows: bool,
    pub is_before: bool,
    pub is_on_insert: bool,
    pub is_on_update: bool,
    pub is_on_delete: bool,
    pub has_transition_tables: bool,
}

impl TriggerEntry {
    /// Whether the trigger is named as sbp names those that it puts on a user's table.
    pub fn has_reserved_name(&self) -> bool {
        is_reserved_name(&self.name)
    }

    fn read(entry: &Entry) -> Self {
        let flags = entry.number(c"tgtype") as u32;
        let parent = entry.oid(c"tgparentid");
        Self {
            oid: entry.oid(c"oid"),
            name: entry.name(c"tgname"),
            function: entry.oid(c"tgfoid"),
            parent: (parent != Oid::INVALID).then_some(parent),
            state: entry.letter(c"tgenabled"),
            arguments: entry.arguments(),
            is_internal: entry.flag(c"tgisinternal"),
            is_for_rows: flags & pg_sys::TRIGGER_TYPE_ROW != 0,
            is_before: flags & pg_sys::TRIGGER_TYPE_BEFORE != 0,
            is_on_insert: flags & pg_sys::TRIGGER_TYPE_INSERT != 0,
            is_on_update: flags & pg_sys::TRIGGER_TYPE_UPDATE != 0,
            is_on_delete: flags & pg_sys::TRIGGER_TYPE_DELETE != 0,
            has_transition_tables: entry.optional_name(c"tgoldtable").is_some()
                || entry.optional_name(c"tgnewtable").is_some(),
        }
    }

    /// Whether the trigger fires in a session that is not a replica.
    pub fn is_enabled(&self) -> bool {
        matches!(self.state, FIRES_ON_ORIGIN | FIRES_ALWAYS)
    }

    pub fn object(&self) -> Object {
        Object::new(system::TRIGGER, self.oid)
    }
}

impl Table {
    pub fn triggers(&self) -> Vec<TriggerEntry> {
        system::TRIGGERS.all(&[self.oid], TriggerEntry::read)
    }

    /// The table's triggers that call this function.
    pub fn triggers_calling(&self, function: Oid) -> Vec<TriggerEntry> {
        self.triggers().into_iter().filter(|trigger| trigger.function == function).collect()
    }

    /// Whether any of the table's triggers calls a function of sbp's.
    pub fn has_triggers_of_sbp(&self) -> bool {
        self.triggers().iter().any(|trigger| is_internal_function(trigger.function))
    }

    /// Renames one of the table's triggers, and its copies on the partitions.
    pub fn rename_trigger(&self, trigger: &TriggerEntry, name: &Name) {
        edit::rename_trigger(self.oid, trigger.oid, name);
        for partition in self.partitions() {
            for copy in partition.table.triggers().iter().filter(|copy| copy.parent == Some(trigger.oid)) {
                partition.table.rename_trigger(copy, name);
            }
        }
    }

    /// Whether a row trigger of the user's fires when sbp writes this partition.
    pub fn fires_row_triggers(&self, fire: Fire) -> bool {
        self.triggers().iter().any(|trigger| {
            let fires_anyway = trigger.state == FIRES_ALWAYS && trigger.parent.is_none();
            let is_users = !trigger.is_internal && !is_internal_function(trigger.function);
            trigger.is_for_rows && is_users && (fire == Fire::All || fires_anyway)
        })
    }

    /// Has these triggers of the table, and their copies on its partitions, fire whatever
    /// `session_replication_role` is.
    pub fn keep_on(&self, triggers: &[TriggerEntry]) {
        for trigger in triggers.iter().filter(|trigger| trigger.state != FIRES_ALWAYS) {
            edit::enable_always(self.oid, trigger.oid);
            for partition in self.partitions() {
                let mut copies = partition.table.triggers();
                copies.retain(|copy| copy.parent == Some(trigger.oid));
                partition.table.keep_on(&copies);
            }
        }
    }

    /// Makes a trigger that is dropped with the extension. `kind` is what stands between CREATE and its name, and
    /// `definition` is all that follows its name.
    pub fn add_trigger(&self, kind: Sql, name: &Name, definition: Sql, comment: &str) {
        let command = sql!(
            "CREATE {kind} {name} {definition};
             ALTER TRIGGER {name} ON {table} DEPENDS ON EXTENSION sbp;
             COMMENT ON TRIGGER {name} ON {table} IS {comment}",
            kind,
            name,
            definition,
            table = self,
            comment = Literal::new(comment)
        );
        as_own_command(|| command.run());
        cache::announce_change(self.oid);
    }

    pub fn drop_trigger(&self, trigger: &TriggerEntry) {
        Lock::AccessExclusive.take(self.oid);
        trigger.object().remove();
    }
}
