//! Has the command that ends a gap in the upkeep of the routes mend them.
//!
//! Rows get past the routing triggers while those are disabled, in a table that is then attached, and in a restore.
//! Whatever is not mended here stays off until a run, so no failure here fails the command.

use pgrx::pg_sys::Oid;

use super::triggers::{are_enabled, has_mark, mark};
use crate::layout::opened::Layout;
use crate::layout::record::{Part, Record};
use crate::pg::{self, Snapshot, sql};
use crate::table::own_commands::as_own_command;
use crate::table::{Table, children};

/// The partitions of a layout whose triggers a command is about to turn on or off.
pub struct Switch {
    partitions: Vec<Switched>,
}

struct Switched {
    partition: Oid,
    had_mark: bool,
}

impl Switch {
    /// `None` unless the relation, which is locked, is the leaf table of a layout or one of its partitions.
    pub fn starts(relation: &Table) -> Option<Self> {
        let partitions = if Record::on_table(relation.oid).is_some() {
            children(relation.oid)
        } else {
            Record::above(relation.oid).map(|_| vec![relation.oid])?
        };
        let switched =
            partitions.into_iter().map(|partition| Switched { partition, had_mark: has_mark(partition) });
        Some(Self { partitions: switched.collect() })
    }

    pub fn ends(&self) {
        for &Switched { partition, had_mark } in &self.partitions {
            match Table::find(partition).filter(are_enabled) {
                Some(partition) if had_mark => mark(&partition),
                Some(partition) => route_partition(&partition),
                None => {}
            }
        }
    }
}

/// Gives the rows of a partition their routes, and the partition its mark. The command that made or attached it, or has
/// enabled its triggers, keeps its writers out.
pub fn route_partition(partition: &Table) {
    let Some(record) = Record::above(partition.oid).filter(|_| are_enabled(partition)) else { return };
    let is_routed = attempt_as_owner(&record, |layout| {
        let Some(routes) =
            layout.routes().filter(|_| partition.is_plain() && layout.table_triggers_are_in_order())
        else {
            return false;
        };
        if routes.is_complete(Snapshot::Latest) {
            routes.add_beside_run(&layout.routes_of_rows_in(partition, sql!("true")));
            layout.outdate_snapshots();
        }
        mark(partition);
        true
    });
    // The command itself may have given it the mark.
    if is_routed != Some(true) && has_mark(partition.oid) {
        distrust(&record);
    }
}

/// Turns routing off, because a restore or a user has made one of the layout's triggers.
pub fn distrust(record: &Record) {
    // In a restore, the owner may have no right to its schema yet.
    pg::attempt(|| record.turn_routing_off()).ok();
}

/// Refreshes the routes and turns routing on, if it is off and the triggers are current.
pub fn end_gap(record: &Record) {
    if record.part(Part::Routes).is_some() {
        attempt_as_owner(record, |layout| {
            // A run deletes routes, and turns routing on itself.
            if !layout.run_lock().is_held() {
                layout.route_if_possible();
            }
        });
    }
}

/// Runs `work` as the owner of a layout. `None` if the layout does not open, or `work` fails.
fn attempt_as_owner<T>(record: &Record, work: impl FnOnce(&Layout) -> T) -> Option<T> {
    let layout = record.try_open().ok()?;
    let as_owner = || record.owner.run_unforced(&[(c"search_path", &record.search_path())], || work(&layout));
    pg::attempt(|| as_own_command(as_owner)).ok()
}
