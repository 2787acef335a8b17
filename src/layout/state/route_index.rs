//! The table of routes by its primary key, for those who cannot wait for a statement.

use std::ops::ControlFlow::{Break, Continue};

use pgrx::pg_sys::{self, Oid};

use super::routes::{IN_DOUBT, NULL_BIN, Route};
use crate::layout::record::{Part, Record};
use crate::pg::{
    self, Comparison, Field, Fields, Found, Indexed, Name, Owned, RowWriter, Type, Value, Visibility,
    WritingCommand,
};
use crate::table::Table;

/// A scan of the routes goes on through a gap of at most so many nodes, and starts again beyond a wider one.
const GAP: i64 = 8;

#[derive(Clone, Copy)]
pub struct RouteIndex {
    indexed: Indexed,
    node: Field,
    bin: Field,
    id: Field,
}

impl RouteIndex {
    pub fn of(record: &Record) -> Option<Self> {
        let table = Table::find(record.part(Part::Routes)?)?;
        let field = |name| Field::find(table.oid, &Name::new(name)).filter(|it| it.of.oid == pg_sys::INT8OID);
        let is_it = |names: Vec<Option<Name>>| {
            names.starts_with(&["node", "bin_id"].map(|name| Some(Name::new(name))))
        };
        let id = Field::find(table.oid, &Name::new("id")).filter(|it| it.of.oid == pg_sys::UUIDOID)?;
        let index = table.indexes().into_iter().find(|index| index.is_primary && is_it(index.key_names()))?;
        Some(Self {
            indexed: Indexed { table: table.oid, index: index.relation.oid },
            node: field("node")?,
            bin: field("bin_id")?,
            id,
        })
    }

    pub fn table(self) -> Oid {
        self.indexed.table
    }

    /// Whether a row for this route is one that is wanted.
    pub fn find(
        self,
        route: Route,
        visibility: Visibility,
        mut is_wanted: impl FnMut(&mut Found) -> bool,
    ) -> bool {
        let (of, key) = (
            (Type::of(pg_sys::INT8OID), pg_sys::INT8OID),
            [route.node, route.bin.map_or(NULL_BIN, i64::from)],
        );
        self.indexed.search(visibility, &[of, of], Comparison::Equal, |finder| {
            finder
                .each(&key.map(Value::Word), |found| if is_wanted(found) { Break(()) } else { Continue(()) })
        })
    }

    /// Those from these nodes that the calling statement sees.
    pub fn from(self, mut nodes: Vec<i64>) -> Vec<Route> {
        let (Self { indexed, node, bin, .. }, mut routes) = (self, Vec::new());
        nodes.sort_unstable();
        let mut rest = &nodes[..];
        indexed.search(Visibility::Caller, &[(node.of, pg_sys::INT8OID)], Comparison::AtLeast, |finder| {
            while let Some(&first) = rest.first() {
                let has_more = finder.each(&[Value::Word(first)], |found| {
                    let node = found.word(node).unwrap_or(i64::MAX);
                    rest = &rest[rest.iter().take_while(|&&wanted| wanted < node).count()..];
                    match rest.first().map(|&wanted| wanted.saturating_sub(node)) {
                        Some(0) => routes
                            .push(Route { node, bin: found.word(bin).and_then(|bin| bin.try_into().ok()) }),
                        Some(..=GAP) => {}
                        _ => return Break(()),
                    }
                    Continue(())
                });
                rest = if has_more { rest } else { &[] };
            }
        });
        routes
    }

    /// For a writer. The lock keeps a run from deleting a route that an uncommitted row relies on.
    ///
    /// A row `is_remote` if it may commit though this transaction does not, and then so does its route. But what a
    /// trigger logs is rolled back, so under one such as pg_repack's, later writers would rely on a route that its
    /// copy lacks.
    pub fn note(self, route: Route, is_remote: bool) {
        let mut is_noted = false;
        while !is_noted && !self.find(route, Visibility::Lasting, Found::keep) {
            self.write(route, |writer, row| {
                if is_remote && !writer.is_watched() {
                    writer.insert_for_good(row, false);
                } else {
                    writer.insert(row, WritingCommand::of_caller());
                    is_noted = true;
                }
            });
        }
    }

    /// Says that a bin on a shard may have keys which the directory lacks, unless this transaction commits.
    pub fn doubt(self, bin: i32) {
        self.write(Route { node: IN_DOUBT, bin: Some(bin) }, |writer, row| writer.insert_for_good(row, true));
    }

    fn write(self, route: Route, write: impl FnOnce(&mut RowWriter, &Fields)) {
        let [node, bin] = [route.node, route.bin.map_or(NULL_BIN, i64::from)].map(Owned::Word);
        let mut writer = RowWriter::new(self.table(), vec![self.node, self.bin, self.id]);
        write(&mut writer, &vec![Some(node), Some(bin), Some(pg::random_uuid())]);
        writer.free();
    }
}
