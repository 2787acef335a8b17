//! What refers to a table or to its row type by OID: views, and the bodies of rules, policies and functions.

use pgrx::PgSqlErrorCode::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST;
use pgrx::pg_sys::Oid;

use crate::pg::successor::{self, Dependent};
use crate::pg::system::{self, Catalog, Entry};
use crate::pg::{self, Failure, Lock, Object};
use crate::table::catalog::relation::{Table, children};
use crate::table::problems::problem;

/// Those that would stop the object from being dropped, each once.
fn needing(catalog: Catalog, object: Oid) -> Vec<Object> {
    let read = |entry: &Entry| {
        let (class, id, column) =
            (entry.oid(c"classid"), entry.oid(c"objid"), entry.number(c"objsubid") as i32);
        (entry.letter(c"deptype") == b'n').then_some(Object { class, id, column })
    };
    system::DEPENDENTS.all(&[catalog.class(), object], read).into_iter().flatten().collect()
}

/// All but foreign keys, and the parts of the table and its partitions.
fn of(table: &Table) -> Vec<Object> {
    let own: Vec<_> = children(table.oid).into_iter().chain([table.oid]).collect();
    let is_part = |object: &Object| {
        let is_tie =
            |it: &Entry| own.contains(&it.oid(c"refobjid")) && b"ai".contains(&it.letter(c"deptype"));
        own.contains(&object.id)
            || system::DEPENDENCIES.all(&[object.class, object.id], is_tie).contains(&true)
    };
    let is_foreign_key = |object: &Object| {
        object.class == system::CONSTRAINT.class()
            && system::CONSTRAINT.one(object.id, |entry| entry.letter(c"contype")) == Some(b'f')
    };
    let targets = [system::CLASS, system::TYPE, system::TYPE].into_iter().zip(pg::identities(table.oid));
    let mut all: Vec<_> = targets.flat_map(|(catalog, oid)| needing(catalog, oid)).collect();
    all.sort_by_key(|it| (it.class.to_u32(), it.id.to_u32(), it.column));
    all.dedup();
    all.retain(|object| !is_part(object) && !is_foreign_key(object));
    all
}

/// Before the table, as a query on a view does.
pub fn lock(table: &Table) {
    let dependents = of(table).into_iter().filter_map(|object| Dependent::new(object, table.oid));
    dependents.filter_map(|it| it.relation).for_each(|relation| Lock::AccessExclusive.take(relation));
}

/// Those that cannot be handed over.
pub fn obstacles(table: &Table) -> Vec<Failure> {
    let (mut problems, again) =
        (Vec::new(), "Drop what depends on the table, and create it again afterwards.");
    let mut remains = |object: Object, why: &str, hint: &str| {
        let found =
            problem(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, format!("{} {why}", describe(object)), hint);
        problems.extend((!problems.contains(&found)).then_some(found));
    };
    for key in table.constraints().iter().filter(|it| it.kind == b'u') {
        needing(system::CONSTRAINT, key.oid)
            .into_iter()
            .for_each(|it| remains(it, &format!("names \"{}\"", key.name), again));
    }
    for key in table.constraints().iter().filter(|it| it.kind == b'p') {
        let hint = "Add to its GROUP BY the other columns that it selects, with CREATE OR REPLACE.";
        needing(system::CONSTRAINT, key.oid)
            .into_iter()
            .for_each(|it| remains(it, "is grouped by its primary key", hint));
    }
    for object in of(table) {
        match Dependent::new(object, table.oid) {
            Some(dependent) if dependent.says_only => remains(object, "says ONLY of it", "Leave out ONLY."),
            Some(_) => {}
            None => remains(object, "depends on it", again),
        }
    }
    let rules = system::RULES.all(&[table.oid], |rule| Object::new(system::RULE, rule.oid(c"oid")));
    rules.into_iter().for_each(|rule| remains(rule, "depends on it", again));
    problems
}

/// A view in place of its rule.
fn describe(object: Object) -> String {
    let view = |rule: &Entry| {
        (rule.name(c"rulename").text == "_RETURN").then(|| Object::new(system::CLASS, rule.oid(c"ev_class")))
    };
    let view =
        (object.class == system::RULE.class()).then(|| system::RULE.one(object.id, view)).flatten().flatten();
    view.unwrap_or(object).description()
}

/// Also hands over the constraint triggers that name the table, such as those of layouts.
pub fn hand_over(old: &Table, new: &Table) {
    lock(old);
    of(old)
        .into_iter()
        .filter_map(|it| Dependent::new(it, old.oid))
        .for_each(|it| it.hand_over(old.oid, new.oid));
    let trigger =
        |entry: &Entry| (entry.oid(c"classid") == system::TRIGGER.class()).then(|| entry.oid(c"objid"));
    for trigger in system::DEPENDENTS.all(&[system::CLASS.class(), old.oid], trigger).into_iter().flatten() {
        let mentions = |entry: &Entry| entry.oid(c"tgconstrrelid") == old.oid && !entry.flag(c"tgisinternal");
        if system::TRIGGER.one(trigger, mentions) == Some(true) {
            successor::hand_over_mention(trigger, old.oid, new.oid);
        }
    }
}
