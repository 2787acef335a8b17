//! What a partitioned table could not take over from a plain one.

use pgrx::PgSqlErrorCode::*;
use serde::Deserialize;

use super::{dependents, publications};
use crate::pg::{self, Failure, Name, sql, system};
use crate::table::catalog::indexes::Index;
use crate::table::catalog::relation::{Table, children, parent_of};
use crate::table::keys::build::locates_rows;
use crate::table::obstacles;
use crate::table::problems::problem;

pub fn of_kind(table: &Table) -> Option<Failure> {
    let is_typed = system::CLASS.one(table.oid, |entry| entry.oid(c"reloftype").to_u32() != 0) == Some(true);
    let has_kin = parent_of(table.oid).is_some() || !children(table.oid).is_empty();
    (table.kind != b'r' || table.persistence == b't' || is_typed || has_kin).then(|| {
        let why =
            if table.is_partitioned() { "it is partitioned already" } else { "it is not a plain table" };
        problem(
            ERRCODE_WRONG_OBJECT_TYPE,
            why,
            "Pass a permanent, untyped table that has no parent and no children.",
        )
    })
}

fn remains(what: impl Into<String>, hint: &str) -> Failure {
    problem(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, what, hint)
}

/// What ties the table itself to something, and cannot be handed to any other.
pub fn of_ties(table: &Table) -> Vec<Failure> {
    let mut problems = Vec::from_iter(obstacles::of_citus(table));
    if !system::SUBSCRIPTIONS.all(&[table.oid], |_| ()).is_empty() {
        problems.push(remains(
            "a subscription writes to it",
            "Drop the subscription, and subscribe again afterwards.",
        ));
    }
    if system::DEPENDENCIES
        .all(&[system::CLASS.class(), table.oid], |entry| entry.letter(c"deptype"))
        .contains(&b'e')
    {
        problems.push(remains("it belongs to an extension", "Copy its rows to a table of your own."));
    }
    let labels = sql!(
        "SELECT FROM @pg_seclabel WHERE classoid @= {class}::@oid AND objoid @= {oid}::@oid",
        class = system::CLASS.class().to_u32(),
        oid = table.oid.to_u32()
    );
    if labels.run() > 0 {
        let hint = "Remove the labels, and give them again afterwards.";
        problems.push(problem(ERRCODE_FEATURE_NOT_SUPPORTED, "it has security labels", hint));
    }
    problems
}

fn of_keys(old: &Table, bin: &Name, keys: Keys) -> Vec<Failure> {
    let (indexes, mut problems) = (old.indexes(), Vec::new());
    for index in indexes.iter().filter(|index| index.is_exclusion) {
        let what = format!("exclusion constraint {} would hold only within one bin", index.relation);
        problems.push(remains(what, "Drop those constraints, or replace them with plain indexes."));
    }
    for index in
        indexes.iter().filter(|index| index.is_unique && (!index.is_valid || index.reads_whole_row()))
    {
        let why = if index.is_valid { "reads the whole row" } else { "is invalid" };
        problems
            .push(remains(format!("unique index {} {why}", index.relation), "Drop it, or make it again."));
    }
    let is_narrow = |index: &&Index| index.is_unique && !index.key_names().contains(&Some(bin.clone()));
    let narrow: Vec<_> = indexes.iter().filter(is_narrow).collect();
    if keys == Keys::PerBin {
        let hint = "Drop it, or leave out option \"keys\".";
        for key in
            old.referencing_keys().iter().filter(|key| narrow.iter().any(|it| it.relation.oid == key.index))
        {
            problems.push(remains(
                format!("foreign key \"{}\" of {} points at it", key.name, pg::relation_name(key.table)),
                hint,
            ));
        }
        for index in narrow.iter().filter(|index| !index.is_primary) {
            problems.push(remains(
                format!("unique index {} would hold only within one bin", index.relation),
                hint,
            ));
        }
    } else if !narrow.is_empty() {
        if !narrow.iter().any(|index| locates_rows(index)) {
            problems.push(remains(
                "it has unique indexes but no primary key",
                "Give it one, without the bin column.",
            ));
        }
        let hint = "Use SET ACCESS METHOD heap, or set option \"keys\" to \"per_bin\".";
        problems.extend(
            (!old.is_heap()).then(|| remains("a key directory cannot follow its access method", hint)),
        );
    }
    problems
}

pub fn find(old: &Table, bin: &Name, keys: Keys) -> Vec<Failure> {
    let mut problems =
        [dependents::obstacles(old), of_keys(old, bin, keys), publications::obstacles(old), of_ties(old)]
            .concat();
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
    problems.extend(old.column(&bin.text).filter(|bin| !bin.holds_bins()).map(|bin| {
        let message = format!("column \"{}\" is not an ordinary integer column", bin.name);
        problem(ERRCODE_DATATYPE_MISMATCH, message, "Pass another name as bin_col.")
    }));
    problems
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Keys {
    #[default]
    Global,
    PerBin,
}

/// Whether it is partitioned as a conversion leaves a table.
pub fn is_converted(table: &Table) -> bool {
    !table.is_partition && table.list_key().is_some_and(|bin| bin.holds_bins())
}
