//! Marks: triggers that never fire, in which sbp stores what it knows of a table.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::catalog::relation::Table;
use crate::pg::cache::Cache;
use crate::pg::{self, Literal, Name, objects, sql, system};

/// The trigger that marks the inbox of a table whose grants and policies are followed, and which may have no layout.
pub const FOLLOWED: &str = "follow_parent_access";

/// The trigger on a key directory that names its table.
pub const KEYS_OF: &str = "keys_of";

/// A trigger that DEPENDS ON EXTENSION sbp.
pub struct Mark {
    pub oid: Oid,
    pub table: Oid,
    pub name: Name,
    /// The table in the trigger's FROM clause, or 0.
    pub from: Oid,
    pub arguments: Vec<Name>,
}

/// Every mark in this database.
pub fn all_marks() -> Rc<Vec<Mark>> {
    thread_local!(static CACHE: Cache<Vec<Mark>> = Cache::default());
    CACHE
        .with(|cache| cache.get(Oid::INVALID, || objects::find_extension(c"sbp").map(read_marks)))
        .unwrap_or_default()
}

fn read_marks(extension: Oid) -> Vec<Mark> {
    let trigger_of = |dependency: &system::Entry| {
        let is_mark =
            dependency.oid(c"classid") == system::TRIGGER.class() && dependency.letter(c"deptype") == b'x';
        is_mark.then(|| dependency.oid(c"objid"))
    };
    let read = |oid| {
        system::TRIGGER.one(oid, |entry| Mark {
            oid,
            table: entry.oid(c"tgrelid"),
            name: entry.name(c"tgname"),
            from: entry.oid(c"tgconstrrelid"),
            arguments: entry.arguments(),
        })
    };
    let triggers = system::DEPENDENTS.all(&[system::EXTENSION.class(), extension], trigger_of);
    triggers.into_iter().flatten().filter_map(read).collect()
}

pub fn mark(anchor: &Table, name: &str, from: Option<&Table>, argument: Option<Literal>, comment: &str) {
    let definition = sql!(
        "AFTER INSERT ON {anchor} {from} FOR EACH ROW WHEN (false) EXECUTE FUNCTION sbp_internal.mark({argument})",
        anchor,
        from = from.map(|table| sql!("FROM {table}", table)),
        argument
    );
    pg::with_borrowed_rights(|| {
        anchor.add_trigger(sql!("CONSTRAINT TRIGGER"), &Name::new(name), definition, comment)
    });
}
