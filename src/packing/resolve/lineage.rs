//! Where the rows of a relation come from, and which tables its foreign keys lead to.

use pgrx::pg_sys::Oid;

use crate::pg::system;

/// The name of the trigger that ties a key directory to its table. `table::marks` makes and describes it.
pub const KEYS_OF: &str = "keys_of";

/// The value of `pg_constraint.contype` for a foreign key.
const FOREIGN_KEY: u8 = b'f';

/// The value of `pg_rewrite.ev_type` for a rule ON SELECT.
const ON_SELECT: u8 = b'1';

/// The tables that the foreign keys with this column point at. A key directory counts as its table.
pub fn referenced_tables(table: Oid, column: i64) -> Vec<Oid> {
    let target = |key: &system::Entry| {
        let has_column = key.letter(c"contype") == FOREIGN_KEY && key.numbers(c"conkey").contains(&column);
        has_column.then(|| key.oid(c"confrelid"))
    };
    system::CONSTRAINTS.all(&[table], target).into_iter().flatten().map(keyed_table).collect()
}

/// The table whose keys `table` holds: for a key directory its table, and for any other the table itself.
fn keyed_table(table: Oid) -> Oid {
    let keyed = |trigger: &system::Entry| {
        (trigger.name(c"tgname").text == KEYS_OF).then(|| trigger.oid(c"tgconstrrelid"))
    };
    system::TRIGGERS.all(&[table], keyed).into_iter().flatten().next().unwrap_or(table)
}

/// A table, the one that it inherits from, and so on.
pub fn ancestry(table: Oid) -> impl Iterator<Item = Oid> {
    std::iter::successors(Some(table), |&table| system::PARENTS.one(table, |entry| entry.oid(c"inhparent")))
}

/// The relations that the rows of `relation` may come from: itself, what it reads if it is a view, and the
/// tables that those are parts of.
pub fn row_sources(relation: Oid) -> Vec<Oid> {
    let mut found = Vec::new();
    let mut pending = vec![relation];
    while let Some(relation) = pending.pop() {
        if found.contains(&relation) {
            continue;
        }
        found.push(relation);
        pending.extend(ancestry(relation));
        for rule in select_rules(relation) {
            pending.extend(relations_read_by(rule));
        }
    }
    found
}

/// The ON SELECT rules of a relation, which define it if it is a view.
fn select_rules(relation: Oid) -> Vec<Oid> {
    let on_select = |rule: &system::Entry| (rule.letter(c"ev_type") == ON_SELECT).then(|| rule.oid(c"oid"));
    system::RULES.all(&[relation], on_select).into_iter().flatten().collect()
}

/// The relations that a rule depends on.
fn relations_read_by(rule: Oid) -> Vec<Oid> {
    let relation = |dependency: &system::Entry| {
        (dependency.oid(c"refclassid") == system::CLASS.class()).then(|| dependency.oid(c"refobjid"))
    };
    system::DEPENDENCIES.all(&[system::RULE.class(), rule], relation).into_iter().flatten().collect()
}
