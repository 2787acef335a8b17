//! What refers to a table or to its row type by OID: views, and the bodies of rules, policies and functions.

use pgrx::PgSqlErrorCode::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST;
use pgrx::pg_sys::Oid;

use crate::pg::successor::{self, Dependent};
use crate::pg::system::{self, Catalog, Entry};
use crate::pg::{self, Failure, Lock, Object};
use crate::table::catalog::constraints::{FOREIGN_KEY, PRIMARY_KEY, UNIQUE};
use crate::table::catalog::dependencies::{AUTOMATIC, INTERNAL, NORMAL};
use crate::table::catalog::relation::{Table, children};
use crate::table::problems::problem;

/// Locks the views and tables that a table's dependents are part of. Call it before locking the table, since a query
/// on a view takes its locks in that order.
pub fn lock(table: &Table) {
    for object in dependents_of(table) {
        if let Some(dependent) = Dependent::new(object, table.oid)
            && let Some(relation) = dependent.relation
        {
            Lock::AccessExclusive.take(relation);
        }
    }
}

/// The dependents of a table that cannot be handed over to its successor.
pub fn obstacles(table: &Table) -> Vec<Failure> {
    let create_again = "Drop what depends on the table, and create it again afterwards.";
    let mut problems = Vec::new();
    let mut report = |object: Object, why: &str, hint: &str| {
        let message = format!("{} {why}", describe(object));
        let found = problem(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, message, hint);
        if !problems.contains(&found) {
            problems.push(found);
        }
    };

    for key in table.constraints().iter().filter(|key| key.kind == UNIQUE) {
        for object in needing(system::CONSTRAINT, key.oid) {
            report(object, &format!("names \"{}\"", key.name), create_again);
        }
    }
    for key in table.constraints().iter().filter(|key| key.kind == PRIMARY_KEY) {
        let hint = "Add to its GROUP BY the other columns that it selects, with CREATE OR REPLACE.";
        for object in needing(system::CONSTRAINT, key.oid) {
            report(object, "is grouped by its primary key", hint);
        }
    }
    for object in dependents_of(table) {
        match Dependent::new(object, table.oid) {
            Some(dependent) if dependent.says_only => report(object, "says ONLY of it", "Leave out ONLY."),
            Some(_) => {}
            None => report(object, "depends on it", create_again),
        }
    }
    for object in needing(system::TYPE, pg::Identities::of(table.oid).row_type) {
        if object.class == system::DEFAULT.class() && is_part_of(&object, &[table.oid]) {
            report(object, "uses its row type", create_again);
        }
    }
    for rule in system::RULES.all(&[table.oid], |rule| Object::new(system::RULE, rule.oid(c"oid"))) {
        report(rule, "depends on it", create_again);
    }
    problems
}

/// Has the dependents of a table refer to its successor. So too the constraint triggers, such as marks, that name
/// the table in their FROM clause.
pub fn hand_over(old: &Table, new: &Table) {
    lock(old);
    for object in dependents_of(old) {
        if let Some(dependent) = Dependent::new(object, old.oid) {
            dependent.hand_over(old.oid, new.oid);
        }
    }

    let triggers = system::DEPENDENTS.all(&[system::CLASS.class(), old.oid], |entry| {
        (entry.oid(c"classid") == system::TRIGGER.class()).then(|| entry.oid(c"objid"))
    });
    let is_from_old = |entry: &Entry| entry.oid(c"tgconstrrelid") == old.oid && !entry.flag(c"tgisinternal");
    for trigger in triggers.into_iter().flatten() {
        if system::TRIGGER.one(trigger, is_from_old) == Some(true) {
            successor::hand_over_mention(trigger, old.oid, new.oid);
        }
    }
}

/// The objects that need a table, its row type or arrays of that, each once. Foreign keys are left out, and so are
/// the parts of the table and of its partitions.
fn dependents_of(table: &Table) -> Vec<Object> {
    let mut family = children(table.oid);
    family.push(table.oid);

    let identities = pg::Identities::of(table.oid);
    let mut all = needing(system::CLASS, identities.table);
    all.extend(needing(system::TYPE, identities.row_type));
    all.extend(needing(system::TYPE, identities.array_type));

    all.sort_by_key(|object| (object.class.to_u32(), object.id.to_u32(), object.column));
    all.dedup();
    all.retain(|object| !is_part_of(object, &family) && !is_foreign_key(object));
    all
}

/// The objects that would stop this one from being dropped.
fn needing(catalog: Catalog, object: Oid) -> Vec<Object> {
    let dependents = system::DEPENDENTS.all(&[catalog.class(), object], |entry| {
        (entry.letter(c"deptype") == NORMAL).then(|| Object {
            class: entry.oid(c"classid"),
            id: entry.oid(c"objid"),
            column: entry.number(c"objsubid") as i32,
        })
    });
    dependents.into_iter().flatten().collect()
}

/// Whether an object is one of these tables, or would be dropped along with one.
fn is_part_of(object: &Object, tables: &[Oid]) -> bool {
    let is_tie = |entry: &Entry| {
        tables.contains(&entry.oid(c"refobjid")) && matches!(entry.letter(c"deptype"), AUTOMATIC | INTERNAL)
    };
    tables.contains(&object.id)
        || system::DEPENDENCIES.all(&[object.class, object.id], is_tie).contains(&true)
}

fn is_foreign_key(object: &Object) -> bool {
    object.class == system::CONSTRAINT.class()
        && system::CONSTRAINT.one(object.id, |entry| entry.letter(c"contype")) == Some(FOREIGN_KEY)
}

/// Describes an object for a message. The rule that defines a view is described as the view.
fn describe(object: Object) -> String {
    let view_of = |rule: &Entry| (rule.name(c"rulename").text == "_RETURN").then(|| rule.oid(c"ev_class"));
    if object.class == system::RULE.class()
        && let Some(view) = system::RULE.one(object.id, view_of).flatten()
    {
        return Object::new(system::CLASS, view).description();
    }
    object.description()
}
