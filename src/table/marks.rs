//! Marks: triggers that never fire, in which sbp stores what it knows of a table.
//!
//! A mark has the condition `WHEN (false)`, calls `sbp_internal.mark()`, and DEPENDS ON EXTENSION sbp, which is how
//! it is found. Its name says what it means. It can hold one string as its argument, and a constraint trigger can
//! name a second table in its FROM clause. A converted table has these marks:
//!
//! | Name | On | Kind | Says |
//! |---|---|---|---|
//! | `follow_parent_access` | its inbox | AFTER DELETE, for each statement | that its access is to be passed on |
//! | `keys_of` | its key directory | constraint trigger, AFTER INSERT | FROM which table the keys are |
//!
//! `follow_parent_access` has an argument if a conversion has left one: see [`super::convert::undo`]. The argument of
//! `keys_of` is the directory's [seal](super::keys::seal). That mark counts only while the directory and the table have
//! the same owner.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::catalog::dependencies::DEPENDS_ON_EXTENSION;
use super::catalog::relation::Table;
use crate::packing::resolve::KEYS_OF;
use crate::pg::cache::Cache;
use crate::pg::{self, Literal, Name, objects, sql, system};

/// The name of the mark on the inbox of a table whose grants and policies are followed.
pub const FOLLOWED: &str = "follow_parent_access";

/// A trigger that DEPENDS ON EXTENSION sbp.
pub struct Mark {
    pub oid: Oid,
    /// The table that the trigger is on.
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
    let triggers = system::DEPENDENTS.all(&[system::EXTENSION.class(), extension], |dependency| {
        let is_mark = dependency.oid(c"classid") == system::TRIGGER.class()
            && dependency.letter(c"deptype") == DEPENDS_ON_EXTENSION;
        is_mark.then(|| dependency.oid(c"objid"))
    });
    triggers.into_iter().flatten().filter_map(read_mark).collect()
}

fn read_mark(trigger: Oid) -> Option<Mark> {
    let mark = system::TRIGGER.one(trigger, |entry| Mark {
        oid: trigger,
        table: entry.oid(c"tgrelid"),
        name: entry.name(c"tgname"),
        from: entry.oid(c"tgconstrrelid"),
        arguments: entry.arguments(),
    })?;
    // The server announces a dropped trigger as a change to its table, so the cache must have looked that up.
    Table::find(mark.table)?;
    Some(mark)
}

/// Puts a mark on `anchor`, as a constraint trigger.
pub fn mark(anchor: &Table, name: &str, from: Option<&Table>, argument: Option<Literal>, comment: &str) {
    let definition = sql!(
        "AFTER INSERT ON {anchor} {from} FOR EACH ROW WHEN (false)
         EXECUTE FUNCTION sbp_internal.mark({argument})",
        anchor,
        from = from.map(|table| sql!("FROM {table}", table)),
        argument
    );
    pg::with_borrowed_rights(|| {
        anchor.add_trigger(sql!("CONSTRAINT TRIGGER"), &Name::new(name), definition, comment);
    });
}

/// Puts the mark `keys_of` on the key directory of a table.
pub fn mark_directory(store: &Table, table: &Table) {
    mark(store, KEYS_OF, Some(table), None, "names the table whose keys these are");
}

/// Puts the mark `follow_parent_access` on an inbox, without an argument.
pub fn mark_inbox(inbox: &Table) {
    let definition = sql!(
        "AFTER DELETE ON {inbox} FOR EACH STATEMENT WHEN (false) EXECUTE FUNCTION sbp_internal.mark()",
        inbox
    );
    let comment = "has sbp keep the grants and policies of the partitions in step with those of their table";
    // The inbox may be another role's.
    pg::with_borrowed_rights(|| {
        inbox.add_trigger(sql!("OR REPLACE TRIGGER"), &Name::new(FOLLOWED), definition, comment);
    });
}
