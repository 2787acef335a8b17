//! The table of routes by its primary key, for lookups and triggers, which cannot afford a statement.

use std::ops::ControlFlow::{Break, Continue};

use pgrx::pg_sys::{self, Oid};

use super::primary_key::PrimaryKey;
use super::routes::{IN_DOUBT, Route};
use crate::layout::record::{Part, Record};
use crate::pg::{
    self, Comparison, Field, Fields, Found, Owned, RowWriter, SearchType, Value, Visibility, WritingCommand,
};

/// A scan of the routes goes on through a gap of at most so many nodes, and starts again beyond a wider one.
const GAP: i64 = 8;

#[derive(Clone, Copy)]
pub struct RouteIndex {
    key: PrimaryKey,
    node: Field,
    bin: Field,
    id: Field,
}

impl RouteIndex {
    /// The index of a layout's routes, unless that table is missing or has been altered.
    pub fn of(record: &Record) -> Option<Self> {
        let table = record.part(Part::Routes)?;
        let key = PrimaryKey::of(table, pg_sys::INT8OID, |columns| columns.starts_with(&["node", "bin_id"]))?;
        Some(Self {
            key,
            node: key.typed_field("node", pg_sys::INT8OID)?,
            bin: key.typed_field("bin_id", pg_sys::INT8OID)?,
            id: key.typed_field("id", pg_sys::UUIDOID)?,
        })
    }

    pub fn table(self) -> Oid {
        self.key.indexed.table
    }

    /// Whether a route has a row that `accept` accepts.
    pub fn has_row(
        self,
        route: Route,
        visibility: Visibility,
        mut accept: impl FnMut(&mut Found) -> bool,
    ) -> bool {
        self.key.look_up([[route.node, route.stored_bin()]], visibility, |_, row| accept(row))
    }

    /// The routes from these nodes that the calling statement sees.
    pub fn routes_from(self, mut nodes: Vec<i64>) -> Vec<Route> {
        nodes.sort_unstable();
        let mut wanted = &nodes[..];
        let mut routes = Vec::new();

        let types = [SearchType { given: self.node.of, taken_as: pg_sys::INT8OID }];
        self.key.indexed.search(Visibility::Caller, &types, Comparison::AtLeast, |finder| {
            while let Some(&first) = wanted.first() {
                let has_broken_off = finder.each(&[Value::Word(first)], |row| {
                    let node = row.word(self.node).unwrap_or(i64::MAX);
                    let passed = wanted.iter().take_while(|&&wanted| wanted < node).count();
                    wanted = &wanted[passed..];

                    let Some(&next) = wanted.first() else { return Break(()) };
                    if next == node {
                        let bin = row.word(self.bin).and_then(|bin| bin.try_into().ok());
                        routes.push(Route { node, bin });
                    }
                    if next.saturating_sub(node) <= GAP { Continue(()) } else { Break(()) }
                });
                if !has_broken_off {
                    // The scan has reached the end of the index.
                    break;
                }
            }
        });
        routes
    }

    /// Sees to it that a writer's route exists, and locks it. The lock keeps a run from deleting a route that an
    /// uncommitted row relies on.
    ///
    /// A row `is_remote` if it may commit though this transaction does not, and then so does its route. But what a
    /// trigger logs is rolled back, so under one such as pg_repack's, later writers would rely on a route that its
    /// copy lacks.
    pub fn note(self, route: Route, is_remote: bool) {
        while !self.has_row(route, Visibility::Lasting, Found::lock_for_key_share) {
            let mut writer = self.writer();
            let row = new_row(route);
            if is_remote && !writer.has_user_triggers() {
                // All see this row at once, so it is locked in the next round like any other.
                writer.insert_for_good(&row);
                writer.free();
            } else {
                writer.insert(&row, WritingCommand::of_caller());
                writer.free();
                return;
            }
        }
    }

    /// Records that a bin on a shard may have keys which the directory lacks, unless this transaction commits.
    pub fn doubt(self, bin: i32) {
        let mut writer = self.writer();
        writer.insert_unless_committed(&new_row(Route { node: IN_DOUBT, bin: Some(bin) }));
        writer.free();
    }

    fn writer(self) -> RowWriter {
        RowWriter::new(self.table(), vec![self.node, self.bin, self.id])
    }
}

/// The node, the bin and the id of a new row for a route.
fn new_row(route: Route) -> Fields {
    vec![Some(Owned::Word(route.node)), Some(Owned::Word(route.stored_bin())), Some(pg::random_uuid())]
}
