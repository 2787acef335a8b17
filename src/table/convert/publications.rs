//! Keeps a table in its publications, under its own name.

use pgrx::PgSqlErrorCode::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST;
use pgrx::pg_sys::Oid;

use super::undo::Undo;
use crate::pg::system::{self, Entry};
use crate::pg::{self, Expression, Failure, Literal, Name, Object, PLAIN, Role, Row, edit, sql, successor};
use crate::table::catalog::relation::Table;
use crate::table::problems::problem;

/// The publications of a table that would have to publish via the root, and that sbp cannot set so.
pub fn obstacles(table: &Table) -> Vec<Failure> {
    let mut problems = Vec::new();
    for publication in Publication::all_with(table).iter().filter(|publication| !publication.is_via_root) {
        if !Role::current().inherits(publication.owner) || publication.has_other_partitions(table) {
            let name = &publication.name;
            problems.push(problem(
                ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST,
                format!("publication \"{name}\" would publish its rows under the names of its partitions"),
                format!(
                    "Have its owner run ALTER PUBLICATION {} SET (publish_via_partition_root).",
                    name.quoted()
                ),
            ));
        }
    }
    problems
}

/// What the subscribers of each of a table's publications need before it is converted.
pub fn advice(table: &Table, bin: &Name) -> Vec<Failure> {
    let mut advice = Vec::new();
    for publication in Publication::all_with(table) {
        let mut published = format!("column \"{bin}\" of {table}");
        let mut hint = format!(
            "On each subscriber, first run ALTER TABLE {table} ADD IF NOT EXISTS {} int.",
            bin.quoted()
        );
        // A publication of a schema or of all tables takes in sbp's own tables too.
        if !publication.lists(table) {
            published.push_str(", and the tables named _sbp_*");
            hint.push_str(" Create the _sbp_* tables there too, from a schema-only dump.");
        }
        let message = format!(
            "publication \"{}\" will publish {published}, and each move as a DELETE and an INSERT",
            publication.name
        );
        advice.push(Failure::remark(message).hint(hint));
    }
    advice
}

/// Has the publications of a plain table publish its partitioned successor, and notes in `undo` what that changed.
pub fn convert(old: &Table, new: &Table, bin: &Name, undo: &mut Undo) {
    for publication in Publication::all_with(old) {
        if !publication.is_via_root {
            edit::set_publishing_via_root(publication.oid, true);
            undo.via_root.push(publication.name.text.clone());
        }
        publication.relist(old, new, |columns| {
            if publication.publishes_changes && !columns.contains(bin) {
                columns.push(bin.clone());
                undo.listing_bin.push(publication.name.text.clone());
            }
        });
    }
}

/// Has the publications of a converted table publish its plain successor, as they did before the conversion.
pub fn revert(old: &Table, new: &Table, bin: &Name, undo: &Undo) {
    for publication in Publication::all_with(old) {
        let name = &publication.name.text;
        publication.relist(old, new, |columns| {
            if undo.listing_bin.contains(name) {
                columns.retain(|column| column != bin);
            }
        });
        if undo.via_root.contains(name) && !publication.has_other_partitions(old) {
            edit::set_publishing_via_root(publication.oid, false);
        }
    }
}

struct Publication {
    oid: Oid,
    name: Name,
    owner: Role,
    is_via_root: bool,
    /// Whether the publication has updates or deletes, and so must have the columns of the replica identity.
    publishes_changes: bool,
}

/// The entry of `pg_publication_rel` by which a publication names a table.
struct Listing {
    object: Object,
    row_filter: Option<Expression>,
    /// The numbers of the published columns, or none if there is no column list.
    columns: Vec<i64>,
}

impl Publication {
    /// The publications that have a table: by name, by its schema, or with all others.
    fn all_with(table: &Table) -> Vec<Self> {
        let query = sql!(
            "SELECT oid, pubname, pubowner, pubviaroot, pubupdate OR pubdelete FROM pg_publication p
             WHERE puballtables AND {is_logged}
                OR EXISTS (SELECT FROM pg_publication_rel WHERE (prpubid, prrelid) = (p.oid, {table}::oid))
                OR {is_logged} AND EXISTS (SELECT FROM pg_publication_namespace
                                           WHERE (pnpubid, pnnspid) = (p.oid, {schema}::oid))",
            is_logged = table.is_permanent(),
            table = table.oid.to_u32(),
            schema = table.schema.to_u32()
        );
        let read = |row: &mut Row| Self {
            oid: row.oid(0),
            name: Name::new(&row.text(1).unwrap_or_default()),
            owner: Role(row.oid(2)),
            is_via_root: row.flag(3),
            publishes_changes: row.flag(4),
        };
        pg::with_settings(PLAIN, || query.rows(read))
    }

    /// Whether the publication has a table by name.
    fn lists(&self, table: &Table) -> bool {
        !system::PUBLISHED.all(&[table.oid, self.oid], |_| ()).is_empty()
    }

    /// Whether publishing via the root makes a difference to any table of the publication but this one.
    fn has_other_partitions(&self, table: &Table) -> bool {
        let query = sql!(
            "SELECT FROM pg_get_publication_tables({name}) t JOIN pg_class c ON c.oid = t.relid
             WHERE (relispartition OR relkind = 'p') AND pg_partition_root(c.oid) <> {table}::oid",
            name = Literal::name(&self.name),
            table = table.oid.to_u32()
        );
        pg::with_settings(PLAIN, || query.run() > 0)
    }

    /// Lists `new` in place of `old`, with the same row filter. `adjust` gets the column list, if there is one.
    fn relist(&self, old: &Table, new: &Table, adjust: impl FnOnce(&mut Vec<Name>)) {
        let read = |entry: &Entry| Listing {
            object: Object::new(system::PUBLISHED, entry.oid(c"oid")),
            row_filter: entry.expression(c"prqual", c"prrelid"),
            columns: entry.numbers(c"prattrs"),
        };
        let Some(listing) = system::PUBLISHED.all(&[old.oid, self.oid], read).pop() else { return };

        let listed = old.columns().into_iter().filter(|column| listing.columns.contains(&column.number));
        let mut columns: Vec<_> = listed.map(|column| column.name).collect();
        if !columns.is_empty() {
            adjust(&mut columns);
        }
        listing.object.remove();
        successor::publish(self.oid, new.oid, listing.row_filter.as_ref(), &columns);
    }
}
