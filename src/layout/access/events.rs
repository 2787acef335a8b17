//! The event triggers. They compare each followed table before and after a command.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;

use super::Access;
use super::rights::keep_only_readers;
use crate::layout::catalog::PLAIN;
use crate::layout::record::registry;
use crate::layout::{Part, Record, Table, state};
use crate::pg::{self, Literal, Lock, settings, sql};

/// How many commands that have started are remembered. Those that fail never end.
const NESTING: usize = 16;

/// A table as it was when a command started.
struct Watched {
    table: Oid,
    before: Access,
    /// That of its layout.
    state: Vec<Oid>,
}

thread_local!(static STARTED: RefCell<Vec<(usize, Vec<Watched>)>> = const { RefCell::new(Vec::new()) });

/// `command` tells a command from those that it runs within.
pub fn command_starts(command: usize) {
    let registry = registry();
    let mut tables: Vec<_> =
        registry.records.iter().filter_map(|record| record.part(Part::LeafTable)).collect();
    tables.extend(registry.followed.iter().filter(|&&table| Record::on_table(table).is_none()));
    let watch = |table: Table| {
        let state = Record::on_table(table.oid).map_or_else(Vec::new, |record| record.state_tables());
        Watched { table: table.oid, before: Access::of(&table), state }
    };
    let watched = tables.into_iter().filter_map(Table::find).map(watch).collect();
    STARTED.with_borrow_mut(|started| {
        started.retain(|it| it.0 != command);
        started.drain(..started.len().saturating_sub(NESTING));
        started.push((command, watched));
    });
}

pub fn command_ends(command: usize, tag: &str) {
    if tag == "ALTER TRIGGER" {
        return trigger_is_marked();
    }
    let started = STARTED.with_borrow_mut(|started| started.extract_if(.., |it| it.0 == command).next());
    for watched in started.into_iter().flat_map(|started| started.1) {
        let Some(table) = Table::find(watched.table) else { continue };
        watched.follow(&table);
        watched
            .state
            .into_iter()
            .filter(|_| tag == "GRANT")
            .filter_map(Table::find)
            .for_each(|state| keep_only_readers(&state));
    }
}

impl Watched {
    fn follow(&self, table: &Table) {
        let (now, is_restoring) = (Access::of(table), is_restoring());
        let lost = self.before.rights.beyond(&now.rights);
        if now == self.before || (is_restoring && lost.is_empty()) {
            return;
        }
        // A run holds this lock while it reads the grants for a new partition.
        Lock::ShareUpdateExclusive.take(table.oid);
        let partitions = table.partitions().into_iter().map(|partition| (partition.table, false));
        for (follower, is_state) in
            partitions.chain(self.state.iter().filter_map(|&oid| Some((Table::find(oid)?, true))))
        {
            if is_restoring {
                lost.revoke_on(&follower)
            } else {
                now.follow(&self.before, &follower, is_state)
            }
        }
    }
}

/// A restore brings the partitions' own grants and copies of policies, and would fail on finding them there.
fn is_restoring() -> bool {
    let [bodies, security, path] =
        [c"check_function_bodies", c"row_security", c"search_path"].map(settings::get);
    bodies == "off" && security == "off" && path.is_empty()
}

/// A restore marks sbp's triggers once their tables are full. It may have given those tables default privileges,
/// and does not tie them to the extension.
fn trigger_is_marked() {
    let marked = sql!(
        "SELECT tgrelid, tgname = {guard} AND tgfoid = 'sbp_internal.guard_state'::regproc FROM pg_event_trigger_ddl_commands()
         JOIN pg_trigger t ON (t.tableoid, t.oid) = (classid, objid)",
        guard = Literal::new(state::GUARD)
    );
    let read = || marked.rows(|row| (Oid::from(row.integer(0).unwrap_or(0) as u32), row.flag(1)));
    for (table, is_state) in pg::Role::BOOTSTRAP.run(PLAIN, read) {
        pg::cache::announce_change(table);
        if is_state {
            keep_only_readers(&Table::get(table));
            state::tie_to_extension(table);
        }
    }
}
