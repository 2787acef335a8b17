//! Keeps a table in its publications, under its own name.

use pgrx::PgSqlErrorCode::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST;
use pgrx::pg_sys::Oid;

use super::undo::Undo;
use crate::pg::system::{self, Entry};
use crate::pg::{self, Failure, Name, Object, PLAIN, Role, edit, sql, successor};
use crate::table::catalog::relation::Table;
use crate::table::problems::problem;

struct Publication {
    oid: Oid,
    name: Name,
    owner: Role,
    is_via_root: bool,
    /// It publishes updates or deletes, and so must have the columns of the replica identity.
    has_changes: bool,
}

impl Publication {
    /// Those that have a table: by name, by its schema, or with all others.
    fn all_with(table: &Table) -> Vec<Self> {
        let query = sql!(
            "SELECT oid, pubname, pubowner, pubviaroot, pubupdate OR pubdelete FROM pg_publication p
             WHERE puballtables AND {is_logged}
                OR EXISTS (SELECT FROM pg_publication_rel WHERE (prpubid, prrelid) = (p.oid, {table}::oid))
                OR {is_logged} AND EXISTS (SELECT FROM pg_publication_namespace \
                WHERE (pnpubid, pnnspid) = (p.oid, {schema}::oid))",
            is_logged = table.persistence == b'p',
            table = table.oid.to_u32(),
            schema = table.schema.to_u32()
        );
        let read = |row: &mut pg::Row| Self {
            oid: row.oid(0),
            name: Name::new(&row.text(1).unwrap_or_default()),
            owner: Role(row.oid(2)),
            is_via_root: row.flag(3),
            has_changes: row.flag(4),
        };
        pg::with_settings(PLAIN, || query.rows(read))
    }

    /// Whether publishing via the root makes a difference to any table that it has, but for this one.
    fn has_other_partitions(&self, table: &Table) -> bool {
        let query = sql!(
            "SELECT FROM pg_get_publication_tables({name}) t JOIN pg_class c ON c.oid = t.relid
             WHERE (relispartition OR relkind = 'p') AND pg_partition_root(c.oid) <> {table}::oid",
            name = pg::Literal::name(&self.name),
            table = table.oid.to_u32()
        );
        pg::with_settings(PLAIN, || query.run() > 0)
    }

    /// Lists `new` in place of `old`, with the same row filter. `adjust` gets the column list, if there is one.
    fn relist(&self, old: &Table, new: &Table, adjust: impl FnOnce(&mut Vec<Name>)) {
        let read = |entry: &Entry| {
            let listing = Object::new(system::PUBLISHED, entry.oid(c"oid"));
            (listing, entry.expression(c"prqual", c"prrelid"), entry.numbers(c"prattrs"))
        };
        let Some((listing, filter, numbers)) = system::PUBLISHED.all(&[old.oid, self.oid], read).pop() else {
            return;
        };
        let mut columns: Vec<_> =
            old.columns().into_iter().filter(|it| numbers.contains(&it.number)).map(|it| it.name).collect();
        (!columns.is_empty()).then(|| adjust(&mut columns));
        listing.remove();
        successor::publish(self.oid, new.oid, filter.as_ref(), &columns);
    }
}

pub fn obstacles(table: &Table) -> Vec<Failure> {
    let is_stuck = |it: &Publication| {
        !it.is_via_root && (!Role::current().inherits(it.owner) || it.has_other_partitions(table))
    };
    let explain = |it: Publication| {
        problem(
            ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST,
            format!("publication \"{}\" would publish its rows under the names of its partitions", it.name),
            format!(
                "Have its owner run ALTER PUBLICATION {} SET (publish_via_partition_root).",
                it.name.quoted()
            ),
        )
    };
    Publication::all_with(table).into_iter().filter(is_stuck).map(explain).collect()
}

/// What each publication's subscribers need.
pub fn advice(table: &Table, bin: &Name) -> Vec<Failure> {
    let explain = |it: Publication| {
        let is_listed = !system::PUBLISHED.all(&[table.oid, it.oid], |_| ()).is_empty();
        let (tables, also) = match is_listed {
            true => ("", ""),
            false => (
                ", and the tables named _sbp_*",
                " Create the _sbp_* tables there too, from a schema-only dump.",
            ),
        };
        Failure::remark(format!(
            "publication \"{}\" will publish column \"{bin}\" of {table}{tables}, and each move as a DELETE and \
             an INSERT",
            it.name
        ))
        .hint(format!("On each subscriber, first run \
            ALTER TABLE {table} ADD IF NOT EXISTS {} int.{also}", bin.quoted()))
    };
    Publication::all_with(table).into_iter().map(explain).collect()
}

pub fn convert(old: &Table, new: &Table, bin: &Name, undo: &mut Undo) {
    for publication in Publication::all_with(old) {
        if !publication.is_via_root {
            edit::set_publishing_via_root(publication.oid, true);
            undo.via_root.push(publication.name.text.clone());
        }
        publication.relist(old, new, |columns| {
            if publication.has_changes && !columns.contains(bin) {
                columns.push(bin.clone());
                undo.listing_bin.push(publication.name.text.clone());
            }
        });
    }
}

pub fn revert(old: &Table, new: &Table, bin: &Name, undo: &Undo) {
    for publication in Publication::all_with(old) {
        let name = &publication.name.text;
        publication
            .relist(old, new, |columns| columns.retain(|it| it != bin || !undo.listing_bin.contains(name)));
        if undo.via_root.contains(name) && !publication.has_other_partitions(old) {
            edit::set_publishing_via_root(publication.oid, false);
        }
    }
}
