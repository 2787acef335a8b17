//! Installs the routing triggers, and tells whether they have seen every write.
//!
//! # The routing triggers
//!
//! A partitioned leaf table has two AFTER triggers for each row, `sbp_route_insert` and `sbp_route_update`. Their
//! work is done in their WHEN condition, by `sbp_internal.keep_route`, which returns false. So they never fire, and
//! their function `sbp_internal.route_row` serves to tell them from other triggers. Its two arguments are the names
//! of the parent column and the bin column.
//!
//! The triggers are ENABLE ALWAYS on each partition but not on the table. A partition loses that *mark* when it
//! is detached or its triggers are disabled, and the triggers are then not current. It gets it back only together with
//! the routes of its rows.

use pgrx::pg_sys::Oid;

use crate::layout::opened::Layout;
use crate::pg::objects::internal_function;
use crate::pg::{Literal, Name, Sql, sql, system};
use crate::table::catalog::triggers::{FIRES_ALWAYS, FIRES_ON_ORIGIN};
use crate::table::keys::{Directory, mend, triggers as key_triggers};
use crate::table::own_commands::as_own_command;
use crate::table::{Attribute, INBOX, Table, TriggerEntry, children};

/// There is one routing trigger for INSERT, and one for UPDATE.
const TRIGGER_COUNT: usize = 2;

fn trigger_function() -> Oid {
    internal_function(c"route_row")
}

fn routing_triggers(table: &Table) -> Vec<TriggerEntry> {
    table.triggers_calling(trigger_function())
}

/// Gives a partition the mark. Either its rows all have routes, or the routes are not said to be complete.
pub fn mark(partition: &Table) {
    partition.keep_on(&routing_triggers(partition));
    key_triggers::install_on_partition(partition);
}

/// Whether a partition has the mark.
pub(super) fn has_mark(partition: Oid) -> bool {
    is_marked(partition, trigger_function())
}

/// Whether a partition has both routing triggers, and neither is disabled.
pub(super) fn are_enabled(partition: &Table) -> bool {
    routing_triggers(partition).iter().filter(|trigger| trigger.is_enabled()).count() == TRIGGER_COUNT
}

fn is_marked(partition: Oid, function: Oid) -> bool {
    let is_always_enabled = |trigger: &system::Entry| {
        trigger.oid(c"tgfoid") == function && trigger.letter(c"tgenabled") == FIRES_ALWAYS
    };
    count_true(&system::TRIGGERS.all(&[partition], is_always_enabled)) >= TRIGGER_COUNT
}

/// Drops the routing triggers of a table.
pub fn remove_triggers(table: &Table) {
    for trigger in routing_triggers(table) {
        table.drop_trigger(&trigger);
    }
}

impl Layout {
    /// Makes the triggers afresh. Routing is then off until the routes are refreshed.
    pub fn install_triggers(&self) {
        self.replace_triggers();
        self.turn_routing_off();
    }

    /// Makes the routing triggers and those of the key directory afresh, and marks every partition. It leaves the
    /// routes as they are.
    pub fn replace_triggers(&self) {
        let is_unchanged = |column: &Attribute| {
            sql!(
                "{old} {equals} {new}",
                old = column.operand(Some(sql!("OLD."))),
                equals = column.of.equals(),
                new = column.operand(Some(sql!("NEW.")))
            )
        };
        // Not UPDATE OF, which would miss a change that another trigger makes.
        let and_has_changed = sql!(
            " AND ({parent} AND {bin}) IS NOT TRUE",
            parent = is_unchanged(&self.parent),
            bin = is_unchanged(&self.bin)
        );
        self.replace_routing_trigger("sbp_route_insert", sql!("INSERT"), None);
        self.replace_routing_trigger("sbp_route_update", sql!("UPDATE"), Some(and_has_changed));

        mend::restore_triggers(&self.table);
        for partition in self.table.partitions() {
            mark(&partition.table);
        }
    }

    fn replace_routing_trigger(&self, name: &str, event: Sql, and_condition: Option<Sql>) {
        let definition = sql!(
            "AFTER {event} ON {table} FOR EACH ROW
             WHEN ((NEW.{bin} @= {inbox}) IS NOT TRUE{and_condition}
                   AND sbp_internal.keep_route(NEW.tableoid, NEW.{parent}, NEW.{bin}))
             EXECUTE FUNCTION sbp_internal.route_row({parent_name}, {bin_name})",
            event,
            table = self.table,
            bin = self.bin.name,
            inbox = INBOX,
            and_condition,
            parent = self.parent.name,
            parent_name = Literal::name(&self.parent.name),
            bin_name = Literal::name(&self.bin.name)
        );
        let name = Name::new(name);
        let comment = "tells sbp which bins hold rows under each node";
        self.table.add_trigger(sql!("OR REPLACE TRIGGER"), &name, definition, comment);
        as_own_command(|| self.table.alter(sql!("ENABLE TRIGGER {name}", name)));
    }

    /// Whether the triggers have seen every write since they were last installed.
    pub fn triggers_are_current(&self) -> bool {
        let function = trigger_function();
        self.table_triggers_are_in_order()
            && children(self.table.oid).into_iter().all(|partition| is_marked(partition, function))
            && key_triggers_are_in_order(&self.table)
    }

    /// Whether the table's own routing triggers are on, and watch the columns that now have the layout's names.
    pub(super) fn table_triggers_are_in_order(&self) -> bool {
        let is_on_and_names_columns = |trigger: &TriggerEntry| {
            trigger.state == FIRES_ON_ORIGIN
                && trigger.arguments.iter().eq([&self.parent.name, &self.bin.name])
        };
        let reads_columns = |trigger: &TriggerEntry| {
            depends_on(trigger, &self.table, &self.parent) && depends_on(trigger, &self.table, &self.bin)
        };
        let triggers = routing_triggers(&self.table);
        triggers.len() == TRIGGER_COUNT
            && triggers.iter().all(is_on_and_names_columns)
            && triggers.iter().any(reads_columns)
    }

    /// Whether the routing triggers are those of 0.1.0, which call no function in their condition. The update of the
    /// extension replaces them only if they are otherwise in order.
    pub fn has_old_triggers(&self) -> bool {
        routing_triggers(&self.table).iter().any(|trigger| functions_used_by(trigger) < 2)
    }
}

/// Whether the triggers that keep a table's key directory are on, or are absent if it has no directory.
fn key_triggers_are_in_order(table: &Table) -> bool {
    match Directory::of(table.oid) {
        Some(directory) => key_triggers::are_on(&directory),
        None => !key_triggers::exist(table),
    }
}

fn depends_on(trigger: &TriggerEntry, table: &Table, column: &Attribute) -> bool {
    let is_on_column = |dependency: &system::Entry| {
        dependency.oid(c"refobjid") == table.oid && dependency.number(c"refobjsubid") == column.number
    };
    system::DEPENDENCIES.all(&[system::TRIGGER.class(), trigger.oid], is_on_column).contains(&true)
}

/// How many functions a trigger depends on: its own, and those in its condition.
fn functions_used_by(trigger: &TriggerEntry) -> usize {
    let is_on_function =
        |dependency: &system::Entry| dependency.oid(c"refclassid") == system::PROCEDURE.class();
    count_true(&system::DEPENDENCIES.all(&[system::TRIGGER.class(), trigger.oid], is_on_function))
}

fn count_true(answers: &[bool]) -> usize {
    answers.iter().filter(|&&answer| answer).count()
}
