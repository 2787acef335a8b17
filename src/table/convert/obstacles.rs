//! What a partitioned table could not take over from a plain one.

use pgrx::PgSqlErrorCode::{
    ERRCODE_DATATYPE_MISMATCH, ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, ERRCODE_FEATURE_NOT_SUPPORTED,
    ERRCODE_TOO_MANY_COLUMNS, ERRCODE_WRONG_OBJECT_TYPE,
};
use pgrx::pg_sys::{self, Oid};
use serde::Deserialize;

use super::{dependents, publications};
use crate::pg::{self, Failure, Name, sql, system};
use crate::table::catalog::constraints::{CHECK, Constraint, FOREIGN_KEY, NOT_NULL};
use crate::table::catalog::dependencies::MEMBER_OF_EXTENSION;
use crate::table::catalog::indexes::{Index, WHOLE_ROW};
use crate::table::catalog::relation::{PLAIN_TABLE, Table, children, parent_of};
use crate::table::keys::build::locates_rows;
use crate::table::obstacles::of_citus;
use crate::table::problems::problem;

/// Where the unique keys of a converted table are to hold: the option `keys` of `sbp_convert_table`.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Keys {
    /// Across all bins, by way of a key directory.
    #[default]
    Global,
    /// Within each bin only.
    PerBin,
}

/// Whether a table is partitioned as a conversion leaves it.
pub fn is_converted(table: &Table) -> bool {
    !table.is_partition && table.list_key().is_some_and(|bin| bin.holds_bins())
}

/// The obstacle of being another kind of relation than can be converted.
pub fn of_kind(table: &Table) -> Option<Failure> {
    let is_typed =
        system::CLASS.one(table.oid, |entry| entry.oid(c"reloftype") != Oid::INVALID) == Some(true);
    let has_inheritance = parent_of(table.oid).is_some() || !children(table.oid).is_empty();
    if table.kind == PLAIN_TABLE && !table.is_temporary() && !is_typed && !has_inheritance {
        return None;
    }
    let why = if table.is_partitioned() { "it is partitioned already" } else { "it is not a plain table" };
    let hint = "Pass a permanent, untyped table that has no parent and no children.";
    Some(problem(ERRCODE_WRONG_OBJECT_TYPE, why, hint))
}

/// All the obstacles to converting a table that is of the right kind.
pub fn find(table: &Table, bin: &Name, keys: Keys) -> Vec<Failure> {
    [
        dependents::obstacles(table),
        of_indexes(table, bin, keys),
        publications::obstacles(table),
        of_ties(table),
        table.constraints().iter().filter_map(of_constraint).collect(),
        of_triggers(table),
        Vec::from_iter(of_bin_column(table, bin)),
    ]
    .concat()
}

/// What ties the table itself to something, and cannot be handed to any other table.
pub fn of_ties(table: &Table) -> Vec<Failure> {
    let mut problems = Vec::from_iter(of_citus(table));

    if !system::SUBSCRIPTIONS.all(&[table.oid], |_| ()).is_empty() {
        let hint = "Drop the subscription, and subscribe again afterwards.";
        problems.push(in_the_way("a subscription writes to it", hint));
    }

    let dependencies =
        system::DEPENDENCIES.all(&[system::CLASS.class(), table.oid], |entry| entry.letter(c"deptype"));
    if dependencies.contains(&MEMBER_OF_EXTENSION) {
        problems.push(in_the_way("it belongs to an extension", "Copy its rows to a table of your own."));
    }

    let labels = sql!(
        "SELECT FROM @pg_seclabel WHERE classoid @= {class}::@oid AND objoid @= {oid}::@oid",
        class = system::CLASS.class().to_u32(),
        oid = table.oid.to_u32()
    );
    if labels.run() > 0 {
        let hint = "Remove the labels, and give them again afterwards.";
        problems.push(unsupported("it has security labels", hint));
    }
    problems
}

fn of_indexes(table: &Table, bin: &Name, keys: Keys) -> Vec<Failure> {
    let indexes = table.indexes();
    let mut problems = Vec::new();
    for index in indexes.iter().filter(|index| index.is_exclusion) {
        let what = format!("exclusion constraint {} would hold only within one bin", index.relation);
        problems.push(in_the_way(what, "Drop those constraints, or replace them with plain indexes."));
    }
    for index in &indexes {
        let why = if index.reads_whole_row() {
            "reads the whole row"
        } else if index.is_unique && !index.is_valid {
            "is invalid"
        } else if index.is_unique && compares_otherwise(index, table, bin) {
            "compares the bin column by another operator class than its own"
        } else {
            continue;
        };
        let kind = if index.is_unique { "unique index" } else { "index" };
        problems.push(in_the_way(format!("{kind} {} {why}", index.relation), "Drop it, or make it again."));
    }

    let without_bin: Vec<_> = indexes.into_iter().filter(|index| index.is_unique_without(bin)).collect();
    for index in without_bin.iter().filter(|index| !index.has_room_for(bin)) {
        let what = format!("unique index {} has no room for one more column", index.relation);
        problems.push(in_the_way(what, "Make it again with fewer columns."));
    }
    problems.extend(match keys {
        Keys::Global => of_global_keys(table, &without_bin),
        Keys::PerBin => of_keys_per_bin(table, &without_bin),
    });
    problems
}

/// Whether an index has the bin column in its key, but not under the equality that the partitions will go by.
fn compares_otherwise(index: &Index, table: &Table, bin: &Name) -> bool {
    let Some(bin) = table.column(&bin.text) else { return false };
    let mut columns = index.key.iter().zip(&index.classes);
    columns.any(|(&number, class)| {
        number == bin.number && class.operator_class != bin.of.default_operator_class()
    })
}

/// What keeps a key directory from enforcing these unique indexes.
fn of_global_keys(table: &Table, indexes: &[Index]) -> Vec<Failure> {
    let mut problems = Vec::new();
    if indexes.is_empty() {
        return problems;
    }
    if !indexes.iter().any(locates_rows) {
        let hint = "Give it one, without the bin column.";
        problems.push(in_the_way("it has unique indexes but no primary key", hint));
    }
    if !table.is_heap() {
        let hint = "Use SET ACCESS METHOD heap, or set option \"keys\" to \"per_bin\".";
        problems.push(in_the_way("a key directory cannot follow its access method", hint));
    }
    problems
}

/// What would be lost if these unique indexes held only within each bin.
fn of_keys_per_bin(table: &Table, indexes: &[Index]) -> Vec<Failure> {
    let hint = "Drop it, or leave out option \"keys\".";
    let mut problems = Vec::new();
    for key in table.referencing_keys() {
        if indexes.iter().any(|index| index.relation.oid == key.index) {
            let what =
                format!("foreign key \"{}\" of {} points at it", key.name, pg::relation_name(key.table));
            problems.push(in_the_way(what, hint));
        }
    }
    for index in indexes.iter().filter(|index| !index.is_primary) {
        let what = format!("unique index {} would hold only within one bin", index.relation);
        problems.push(in_the_way(what, hint));
    }
    problems
}

fn of_constraint(constraint: &Constraint) -> Option<Failure> {
    let name = &constraint.name;
    let hint = "Validate those foreign keys, and create those checks again without NO INHERIT.";
    match constraint.kind {
        FOREIGN_KEY if !constraint.is_valid => {
            Some(unsupported(format!("constraint \"{name}\" is NOT VALID"), hint))
        }
        CHECK | NOT_NULL if constraint.is_no_inherit => {
            Some(unsupported(format!("constraint \"{name}\" is NO INHERIT"), hint))
        }
        CHECK if constraint.columns.contains(&WHOLE_ROW) => Some(unsupported(
            format!("constraint \"{name}\" reads the whole row"),
            "Have it name the columns that it needs.",
        )),
        FOREIGN_KEY if Table::find(constraint.references).is_some_and(|target| target.is_unlogged()) => {
            let what = format!(
                "foreign key \"{name}\" points at an unlogged table, and a partitioned table is never unlogged"
            );
            Some(unsupported(what, "Drop those foreign keys, or make their targets logged."))
        }
        _ => None,
    }
}

fn of_triggers(table: &Table) -> Vec<Failure> {
    let mut problems = Vec::new();
    for trigger in table.triggers() {
        if trigger.is_for_rows && trigger.has_transition_tables {
            let what = format!("row trigger \"{}\" has transition tables", trigger.name);
            problems.push(unsupported(what, "Make those triggers FOR EACH STATEMENT."));
        }
    }
    problems
}

fn of_bin_column(table: &Table, bin: &Name) -> Option<Failure> {
    let Some(column) = table.column(&bin.text) else {
        let is_full = table.width() >= i64::from(pg_sys::MaxHeapAttributeNumber);
        let hint = "Copy its rows to a table with fewer columns. Those that were dropped count too.";
        return is_full.then(|| problem(ERRCODE_TOO_MANY_COLUMNS, "it has no room for a bin column", hint));
    };
    if column.holds_bins() {
        return None;
    }
    let what = format!("column \"{}\" is not an ordinary integer column", column.name);
    Some(problem(ERRCODE_DATATYPE_MISMATCH, what, "Pass another name as bin_col."))
}

fn in_the_way(what: impl Into<String>, hint: &str) -> Failure {
    problem(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, what, hint)
}

fn unsupported(what: impl Into<String>, hint: &str) -> Failure {
    problem(ERRCODE_FEATURE_NOT_SUPPORTED, what, hint)
}
