//! What a partitioned table could not take over from a plain one.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;

use crate::layout::access::Policy;
use crate::layout::{Layout, Table, obstacles, problem};
use crate::pg::system::{self, Entry};
use crate::pg::{self, Failure, Object, sql};

pub fn find(old: &Table, bin_col: &str) -> Vec<Failure> {
    let (mut problems, bin) = (Vec::from_iter(obstacles::of_citus(old)), old.column(bin_col));
    let mut remains =
        |what: String, hint: &str| problems.push(problem(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, what, hint));
    for key in old.referencing_keys() {
        remains(
            format!("foreign key \"{}\" of {} points at it", key.name, pg::relation_name(key.table)),
            "Drop those foreign keys. Afterwards they can reference the key and the bin column together, with ON UPDATE CASCADE.",
        );
    }
    for index in old.indexes() {
        let has_bin = bin.as_ref().is_some_and(|bin| index.key.contains(&bin.number));
        if index.is_exclusion || (index.is_unique && !index.is_primary && !has_bin) {
            let kind = if index.is_exclusion { "exclusion constraint" } else { "unique index" };
            remains(
                format!("{kind} {} would hold only within one bin", index.relation),
                "Drop those constraints and unique indexes, or replace them with plain indexes.",
            );
        }
    }
    for dependent in dependents(old) {
        remains(
            format!("{dependent} depends on it"),
            "Drop what depends on the table, and create it again afterwards.",
        );
    }
    for name in old.publications() {
        let hint = "Take the table out of those publications, and add it again afterwards with publish_via_partition_root.";
        remains(format!("publication \"{name}\" includes it"), hint);
    }
    if !system::SUBSCRIPTIONS.all(&[old.oid], |_| ()).is_empty() {
        remains("a subscription writes to it".into(), "Convert the table before subscribing.");
    }
    if system::DEPENDENCIES
        .all(&[system::CLASS.class(), old.oid], |entry| entry.letter(c"deptype"))
        .contains(&b'e')
    {
        remains("it belongs to an extension".into(), "Copy its rows to a table of your own.");
    }
    let mut unsupported =
        |what: String, hint: &str| problems.push(problem(ERRCODE_FEATURE_NOT_SUPPORTED, what, hint));
    for constraint in old.constraints() {
        let (name, hint) = (
            &constraint.name,
            "Validate those foreign keys, and create those checks again without NO INHERIT.",
        );
        match constraint.kind {
            b'f' if !constraint.is_valid => unsupported(format!("constraint \"{name}\" is NOT VALID"), hint),
            b'c' | b'n' if constraint.is_inherited_by_none => {
                unsupported(format!("constraint \"{name}\" is NO INHERIT"), hint)
            }
            b'f' if Table::find(constraint.references).is_some_and(|target| target.persistence == b'u') => {
                unsupported(
                    format!(
                        "foreign key \"{name}\" points at an unlogged table, and a partitioned table is never unlogged"
                    ),
                    "Drop those foreign keys, or make their targets logged.",
                )
            }
            _ => {}
        }
    }
    for trigger in
        old.triggers().iter().filter(|trigger| trigger.is_for_rows && trigger.has_transition_tables)
    {
        unsupported(
            format!("row trigger \"{}\" has transition tables", trigger.name),
            "Make those triggers FOR EACH STATEMENT.",
        );
    }
    // Its subquery knows the columns by their numbers, and the new table has no gaps in those.
    let has_gaps = system::ATTRIBUTES.all(&[old.oid], |entry| entry.flag(c"attisdropped")).contains(&true);
    for policy in Policy::all_of(old).iter().filter(|policy| has_gaps && policy.reads_own_table()) {
        let what =
            format!("policy \"{}\" reads the table itself, which has had a column dropped", policy.name);
        unsupported(what, "Drop those policies, and create them again afterwards, in the same transaction.");
    }
    let labels = sql!(
        "SELECT FROM @pg_seclabel WHERE classoid @= {class}::@oid AND objoid @= {oid}::@oid",
        class = system::CLASS.class().to_u32(),
        oid = old.oid.to_u32()
    );
    if labels.run() > 0 {
        unsupported("it has security labels".into(), "Remove the labels, and give them again afterwards.");
    }
    problems.extend(bin.filter(|bin| !Layout::holds_bins(bin)).map(|bin| {
        let message = format!("column \"{}\" is not an ordinary integer column", bin.name);
        problem(ERRCODE_DATATYPE_MISMATCH, message, "Pass another name as bin_col.")
    }));
    problems
}

/// What refers to the table or to its row type by OID, and would follow the old table into the inbox.
fn dependents(old: &Table) -> Vec<String> {
    let row_type = system::CLASS.one(old.oid, |entry| entry.oid(c"reltype")).unwrap_or_default();
    let array = system::TYPE.one(row_type, |entry| entry.oid(c"typarray")).unwrap_or_default();
    let read = |entry: &Entry| {
        let object = Object {
            class: entry.oid(c"classid"),
            id: entry.oid(c"objid"),
            column: entry.number(c"objsubid") as i32,
        };
        (object, entry.letter(c"deptype"))
    };
    let is_part = |object: Object| {
        let is_tie =
            |entry: &Entry| entry.oid(c"refobjid") == old.oid && b"ai".contains(&entry.letter(c"deptype"));
        object.id == old.oid || system::DEPENDENCIES.all(&[object.class, object.id], is_tie).contains(&true)
    };
    let describe = |(object, kind): (Object, u8)| {
        if object.class == system::RULE.class() {
            let view = |rule: &Entry| {
                (rule.name(c"rulename").text == "_RETURN")
                    .then(|| Object::new(system::CLASS, rule.oid(c"ev_class")))
            };
            return Some(system::RULE.one(object.id, view)?.unwrap_or(object).description());
        }
        (kind == b'n' && object.class != system::CONSTRAINT.class() && !is_part(object))
            .then(|| object.description())
    };
    let targets: [(_, Oid); 3] = [(system::CLASS, old.oid), (system::TYPE, row_type), (system::TYPE, array)];
    let dependents =
        targets.into_iter().flat_map(|(catalog, oid)| system::DEPENDENTS.all(&[catalog.class(), oid], read));
    let mut names: Vec<_> = dependents.filter_map(describe).collect();
    names.sort();
    names.dedup();
    names
}
